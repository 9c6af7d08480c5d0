//! Keeps the memory of finished tasks for the next spawns on a worker's thread.
//!
//! A task is too large for the fast bins of glibc's allocator, whose slow path would otherwise be
//! a third of the cost of a spawn.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

/// Sizes are rounded up to this. To round them to the alignment would often cost glibc 16 bytes.
const GRAIN: usize = 8;

/// Allocators give this anyway, so tasks that need it can share a list with those that do not.
const LEAST_ALIGNMENT: usize = 16;

/// Larger tasks get whole cache lines, so that neighbours on two workers do not slow each other.
/// For these small ones the padding would be a third of their memory.
const LARGEST_PACKED: usize = 256;
pub(super) const CACHE_LINE: usize = 64;

/// Blocks of up to 1 KiB are kept. Larger tasks do enough work to hide the allocator's.
const CLASSES: usize = 128;

/// The most that a thread keeps, which is enough for a burst of a thousand small tasks. A debug
/// build keeps nothing, so that memory checkers see every free.
const CAPACITY: usize = if cfg!(debug_assertions) {
    0
} else {
    512 * 1024
};

struct Shelves {
    /// A list for each size, linked through the first word of each block.
    lists: [Cell<*mut u8>; CLASSES],
    /// The bytes that may still be added. It is zero outside a `Recycling`.
    room: Cell<usize>,
    is_open: Cell<bool>,
}

thread_local! {
    static SHELVES: Shelves = const {
        Shelves { lists: [const { Cell::new(ptr::null_mut()) }; CLASSES], room: Cell::new(0), is_open: Cell::new(false) }
    };
}

/// The layout of the block for a `T`, and its list if blocks of that size are kept.
const fn shape<T>() -> (Layout, Option<usize>) {
    let layout = block_layout(size_of::<T>(), align_of::<T>());
    let class = layout.size() / GRAIN - 1;
    let is_kept = class < CLASSES && layout.align() == layout_of(class).align();
    (layout, if is_kept { Some(class) } else { None })
}

const fn layout_of(class: usize) -> Layout {
    block_layout((class + 1) * GRAIN, GRAIN)
}

const fn block_layout(size: usize, align: usize) -> Layout {
    let (grain, least) = if size > LARGEST_PACKED {
        (CACHE_LINE, CACHE_LINE)
    } else {
        (GRAIN, LEAST_ALIGNMENT)
    };
    let align = if align > least { align } else { least };
    match Layout::from_size_align(size.next_multiple_of(grain), align) {
        Ok(layout) => layout,
        Err(_) => panic!("the task is too large"),
    }
}

/// Returns memory for a `T`. One of no size does not compile, since `shape` underflows.
#[inline(always)]
pub(super) fn allocate<T>() -> NonNull<T> {
    let (layout, class) = const { shape::<T>() };
    let kept = class.and_then(|class| {
        SHELVES.with(|shelves| {
            let block = NonNull::new(shelves.lists[class].get())?;
            // SAFETY: a listed block is this thread's, and `free` wrote the link in it.
            shelves.lists[class].set(unsafe { block.cast().read() });
            shelves.room.set(shelves.room.get() + layout.size());
            Some(block)
        })
    });
    // SAFETY: the layout's size is not zero.
    let block = kept.or_else(|| NonNull::new(unsafe { alloc::alloc(layout) }));
    block
        .unwrap_or_else(|| alloc::handle_alloc_error(layout))
        .cast()
}

/// # Safety
///
/// `block` came from `allocate::<T>`, on any thread, and is not used again.
#[inline(always)]
pub(super) unsafe fn free<T>(block: NonNull<T>) {
    let (layout, class) = const { shape::<T>() };
    let is_kept = class.is_some_and(|class| {
        SHELVES.with(|shelves| {
            let Some(room) = shelves.room.get().checked_sub(layout.size()) else {
                return false;
            };
            shelves.room.set(room);
            // SAFETY: the block is ours, and is large and aligned enough for a pointer.
            unsafe {
                block
                    .cast()
                    .write(shelves.lists[class].replace(block.as_ptr().cast()))
            };
            true
        })
    });
    if !is_kept {
        // SAFETY: it was allocated with this layout.
        unsafe { alloc::dealloc(block.as_ptr().cast(), layout) };
    }
}

/// Has this thread keep blocks until it is dropped, and then frees them.
pub(crate) struct Recycling(PhantomData<*mut ()>);

impl Recycling {
    pub(crate) fn start() -> Self {
        Self::with_capacity(CAPACITY)
    }

    fn with_capacity(bytes: usize) -> Self {
        SHELVES.with(|shelves| {
            if !shelves.is_open.replace(true) {
                shelves.room.set(bytes);
            }
        });
        Self(PhantomData)
    }
}

impl Drop for Recycling {
    fn drop(&mut self) {
        SHELVES.with(|shelves| {
            shelves.is_open.set(false);
            shelves.room.set(0);
            for (class, list) in shelves.lists.iter().enumerate() {
                while let Some(block) = NonNull::new(list.get()) {
                    // SAFETY: as in `allocate`, and every block of a list has that list's layout.
                    unsafe {
                        list.set(block.cast().read());
                        alloc::dealloc(block.as_ptr(), layout_of(class));
                    }
                }
            }
        });
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    fn kept() -> usize {
        SHELVES.with(|shelves| {
            shelves
                .lists
                .iter()
                .filter(|list| !list.get().is_null())
                .count()
        })
    }

    #[test]
    fn a_block_is_kept_only_on_a_list_with_its_own_layout() {
        #[repr(align(64))]
        struct Aligned<const SIZE: usize>([u8; SIZE]);

        let block = |size, align| Layout::from_size_align(size, align).unwrap();
        assert_eq!(shape::<[u8; 250]>(), (block(256, 16), Some(31)));
        assert_eq!(shape::<[u8; 257]>(), (block(320, 64), Some(39)));
        assert_eq!(shape::<Aligned<320>>(), (layout_of(39), Some(39)));
        assert_eq!(shape::<Aligned<256>>(), (block(256, 64), None));
        assert_eq!(shape::<[u8; 1025]>(), (block(1088, 64), None));
    }

    #[test]
    fn blocks_are_reused_by_size_within_the_capacity() {
        let recycling = Recycling::with_capacity(250);
        let (small, other, large) = (
            allocate::<[u8; 200]>(),
            allocate::<[u8; 100]>(),
            allocate::<[u8; 2000]>(),
        );
        // SAFETY: each block is freed once, as the type that it was allocated for.
        unsafe {
            free(small);
            free(other);
            free(large);
            assert_eq!(kept(), 1);
            let reused = allocate::<[u64; 25]>();
            assert_eq!((reused.addr(), kept()), (small.addr(), 0));
            free(reused);
        }
        assert_eq!(kept(), 1);
        drop(recycling);
        assert_eq!(kept(), 0);
    }
}
