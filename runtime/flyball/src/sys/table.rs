//! Items under small keys, for the tables that every spawn and timeout uses.
//!
//! A `Slab` would add a word to each item, and its out-of-line insert stalls on the copy.

use std::ops::{Index, IndexMut};

use super::memory;

pub(crate) struct Table<T> {
    items: Vec<Option<T>>,
    /// The last is used next.
    free: Vec<u32>,
    /// After a shrink, keys from here on are used last. One that went round and round would keep
    /// the end of the table for good.
    first_shunned: u32,
    shunned: Vec<u32>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            items: Vec::new(),
            free: Vec::new(),
            first_shunned: u32::MAX,
            shunned: Vec::new(),
        }
    }
}

impl<T> Table<T> {
    pub(crate) fn len(&self) -> usize {
        self.items.len() - self.free.len() - self.shunned.len()
    }

    /// Every key is below this.
    pub(crate) fn end(&self) -> usize {
        self.items.len()
    }

    /// Stores what `make` returns for the new key.
    #[inline(always)]
    pub(crate) fn insert_with(&mut self, make: impl FnOnce(u32) -> T) -> u32 {
        let key = self.free.pop().unwrap_or_else(|| self.grow());
        let slot = &mut self.items[key as usize];
        // It is empty, which the compiler cannot know.
        std::mem::forget(slot.replace(make(key)));
        key
    }

    #[cold]
    fn grow(&mut self) -> u32 {
        self.first_shunned = u32::MAX;
        if let Some(key) = self.shunned.pop() {
            return key;
        }
        let key = u32::try_from(self.end()).expect("a worker has fewer than 2^32 tasks or timers");
        self.items.push(None);
        key
    }

    pub(crate) fn get(&self, key: usize) -> Option<&T> {
        self.items.get(key)?.as_ref()
    }

    #[inline(always)]
    pub(crate) fn remove(&mut self, key: u32) -> Option<T> {
        let item = self.items.get_mut(key as usize)?.take()?;
        if key < self.first_shunned {
            self.free.push(key);
        } else {
            self.shunned.push(key);
        }
        Some(item)
    }

    pub(crate) fn into_items(self) -> impl Iterator<Item = T> {
        self.items.into_iter().flatten()
    }

    /// As [`memory::shrink`].
    pub(crate) fn shrink(&mut self) -> bool {
        let is_wasteful = memory::is_wasteful(self.len(), self.end());
        if is_wasteful {
            let end = (self.items.iter().rposition(Option::is_some)).map_or(0, |last| last + 1);
            self.items.truncate(end);
            self.items.shrink_to_fit();
            let is_free = |&key: &u32| self.items[key as usize].is_none();
            self.free = (0..end as u32).rev().filter(is_free).collect();
            self.shunned = Vec::new();
            self.first_shunned = memory::SMALL.max(2 * self.len()) as u32;
        }
        is_wasteful
    }
}

impl<T> Index<u32> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, key: u32) -> &T {
        self.items[key as usize]
            .as_ref()
            .expect("the key is in use")
    }
}

impl<T> IndexMut<u32> for Table<T> {
    #[inline]
    fn index_mut(&mut self, key: u32) -> &mut T {
        self.items[key as usize]
            .as_mut()
            .expect("the key is in use")
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    #[test]
    fn it_shrinks_to_its_last_item_and_then_uses_the_lowest_keys() {
        let (mut table, count) = (Table::default(), 2 * memory::SMALL as u32);
        assert!((0..count).all(|key| table.insert_with(|key| key) == key));
        assert!(!table.shrink());
        for key in (0..count).filter(|key| ![1, 4].contains(key)) {
            assert_eq!((table.remove(key), table.remove(key)), (Some(key), None));
        }
        assert!(table.shrink());
        assert_eq!((table.len(), table.end(), table[1], table[4]), (2, 5, 1, 4));
        assert_eq!([0; 4].map(|item| table.insert_with(|_| item)), [0, 2, 3, 5]);
    }

    #[test]
    fn items_that_are_replaced_all_the_time_do_not_keep_the_end() {
        let (mut table, count) = (Table::default(), 8 * memory::SMALL as u32);
        let mut keys = Vec::from_iter((0..count).map(|_| table.insert_with(|_| ())));
        keys.drain(..keys.len() - 3)
            .for_each(|key| table.remove(key).unwrap());
        assert!(table.shrink());
        for key in keys {
            table.remove(key).unwrap();
            table.insert_with(|_| ());
        }
        assert!(table.shrink());
        assert_eq!((table.len(), table.end()), (3, 3));
    }
}
