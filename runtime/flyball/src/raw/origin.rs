//! Where a task was spawned and what few tasks have, in one word.

use std::panic::Location;
use std::ptr::NonNull;
use std::sync::Arc;

use super::PeriodicState;

/// Set in the pointer if that owns an [`Extra`]. Both kinds of target are aligned, so it is free.
const HAS_EXTRA: usize = 1;
const _: () = assert!(align_of::<Location<'_>>() > HAS_EXTRA && align_of::<Extra>() > HAS_EXTRA);

/// Either a `&'static Location`, or a `Box<Extra>` with [`HAS_EXTRA`] added.
pub(crate) struct Origin(NonNull<u8>);

pub(crate) struct Extra {
    pub(crate) location: &'static Location<'static>,
    pub(crate) name: Option<Arc<str>>,
    /// Whether the task is a request, and its name that of a route.
    pub(crate) is_route: bool,
    pub(crate) periodic: Option<Arc<PeriodicState>>,
    pub(crate) heritage: Option<Heritage>,
}

/// How a task came by its group, where an edit of the rules could not tell otherwise.
pub(crate) enum Heritage {
    /// The program chose it, so no rule applies.
    Chosen,
    /// Its spawner was in the rules' group of this name, as it is while no rule matches it.
    Spawner(Arc<str>),
}

impl Extra {
    pub(crate) fn at(location: &'static Location<'static>) -> Self {
        Self {
            location,
            name: None,
            is_route: false,
            periodic: None,
            heritage: None,
        }
    }
}

// SAFETY: it stands for a reference or a box, and the bound holds both to this.
unsafe impl Send for Origin where Extra: Send + Sync {}
// SAFETY: as above.
unsafe impl Sync for Origin where Extra: Send + Sync {}

impl From<&'static Location<'static>> for Origin {
    #[inline]
    fn from(location: &'static Location<'static>) -> Self {
        Self(NonNull::from(location).cast())
    }
}

impl From<Extra> for Origin {
    fn from(extra: Extra) -> Self {
        let extra = NonNull::from(Box::leak(Box::new(extra)));
        Self(extra.cast().map_addr(|address| address | HAS_EXTRA))
    }
}

impl Origin {
    #[inline]
    fn boxed(&self) -> Option<NonNull<Extra>> {
        // SAFETY: the tag was added to the start of the box.
        (self.0.addr().get() & HAS_EXTRA != 0).then(|| unsafe { self.0.sub(HAS_EXTRA).cast() })
    }

    #[inline]
    pub(crate) fn extra(&self) -> Option<&Extra> {
        // SAFETY: the box lives as long as `self`, and changes only through `&mut self`.
        self.boxed().map(|extra| unsafe { extra.as_ref() })
    }

    pub(crate) fn set_heritage(&mut self, heritage: Heritage) {
        match self.boxed() {
            // SAFETY: the box is `self`'s alone, which is borrowed mutably.
            Some(mut extra) => unsafe { extra.as_mut() }.heritage = Some(heritage),
            None => {
                *self = Self::from(Extra {
                    heritage: Some(heritage),
                    ..Extra::at(self.location())
                });
            }
        }
    }

    #[inline]
    pub(crate) fn location(&self) -> &'static Location<'static> {
        match self.extra() {
            Some(extra) => extra.location,
            // SAFETY: with no tag, the pointer came from such a reference.
            None => unsafe { self.0.cast().as_ref() },
        }
    }
}

impl Drop for Origin {
    #[inline]
    fn drop(&mut self) {
        if let Some(extra) = self.boxed() {
            // SAFETY: the pointer came from a box, which is `self`'s alone.
            drop(unsafe { Box::from_raw(extra.as_ptr()) });
        }
    }
}
