//! The socket at which `cargo flyball` attaches. No thread of its own waits there.
//!
//! It is an abstract Unix socket, which needs no file system, and the process has one for as long
//! as it has a runtime. Threads that the runtime has anyway answer it: a reactor that has
//! registered it, the watchdog in its sleep, and any worker or watchdog that [looks](look).

#[cfg(all(feature = "inspect", target_os = "linux"))]
pub use linux::Door;

/// Answers the door, if a look is due. Otherwise this costs a read of the coarse clock.
///
/// The caller must hold none of the runtime's locks.
#[inline]
pub(crate) fn look() {
    #[cfg(all(feature = "inspect", target_os = "linux", not(flyball_loom)))]
    linux::look();
}

/// Waits until `alarm` is readable or the door has been answered. It returns `false` if there is
/// no door or that fails, as when descriptors have run out. Another try would end at once.
#[cfg(all(target_os = "linux", not(flyball_loom)))]
pub(crate) fn wait_beside(_alarm: std::os::fd::BorrowedFd<'_>) -> bool {
    #[cfg(feature = "inspect")]
    if let Some(door) = Door::current() {
        return door.wait(Some(_alarm)).is_ok();
    }
    false
}

#[cfg(all(feature = "inspect", target_os = "linux"))]
#[cfg_attr(flyball_loom, allow(dead_code))]
#[allow(unsafe_code)]
mod linux {
    use std::hash::{BuildHasher, RandomState};
    use std::io::{self, ErrorKind};
    use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
    use std::process;
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::Relaxed;
    use std::sync::{Arc, Weak};

    use crate::sys::mutex::Mutex;

    /// Attaching seems immediate, and four system calls a second are lost among a busy program's.
    const MILLIS_BETWEEN_LOOKS: u64 = 250;

    /// Any user can connect, and must not be able to keep a worker here. The rest wait for a look.
    const MOST_AT_ONCE: usize = 8;

    static CURRENT: Mutex<Weak<Door>> = Mutex::new(Weak::new());
    static NEXT_LOOK: AtomicU64 = AtomicU64::new(0);

    /// The socket at which `cargo flyball` attaches. A reactor that watches it lets an idle
    /// process answer.
    #[derive(Debug)]
    pub struct Door {
        listener: UnixListener,
        /// A forked child inherits the socket, and must leave its callers to the parent.
        owner: u32,
        admit: fn(UnixStream),
    }

    impl Door {
        /// The process's door, which closes with its last handle. `admit` must not block.
        pub(crate) fn open(admit: fn(UnixStream)) -> io::Result<Arc<Self>> {
            let (mut current, owner) = (CURRENT.lock(), process::id());
            if let Some(door) = current.upgrade().filter(|door| door.owner == owner) {
                return Ok(door);
            }
            // Containers that share a network repeat process ids, and others could take a known name.
            let name = format!("flyball-{owner}-{:x}", RandomState::new().hash_one(owner));
            let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
            listener.set_nonblocking(true)?;
            let door = Arc::new(Self {
                listener,
                owner,
                admit,
            });
            *current = Arc::downgrade(&door);
            Ok(door)
        }

        /// The door, if it is open.
        pub fn current() -> Option<Arc<Self>> {
            let door = CURRENT.lock().upgrade();
            door.filter(|door| door.owner == process::id())
        }

        /// Lets in those who wait. It does not block.
        pub fn answer(&self) -> io::Result<()> {
            if self.owner != process::id() {
                return Ok(());
            }
            let mut callers = self.listener.incoming().take(MOST_AT_ONCE);
            let admitted = callers.try_for_each(|caller| caller.map(self.admit));
            excuse(admitted, ErrorKind::WouldBlock)
        }

        /// Without an alarm to end the wait, there is none.
        pub(super) fn wait(&self, alarm: Option<BorrowedFd<'_>>) -> io::Result<()> {
            // `poll` skips a negative descriptor, and takes a negative timeout for none.
            let (alarm, timeout) = alarm.map_or((-1, 0), |alarm| (alarm.as_raw_fd(), -1));
            let mut watched = [self.as_raw_fd(), alarm].map(|fd| libc::pollfd {
                fd,
                events: libc::POLLIN,
                revents: 0,
            });
            // SAFETY: the array has as many entries as are named.
            match unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as _, timeout) } {
                ..0 => excuse(Err(io::Error::last_os_error()), ErrorKind::Interrupted),
                _ if watched[0].revents != 0 => self.answer(),
                _ => Ok(()),
            }
        }
    }

    fn excuse(result: io::Result<()>, harmless: ErrorKind) -> io::Result<()> {
        match result {
            Err(error) if error.kind() == harmless => Ok(()),
            result => result,
        }
    }

    impl AsRawFd for Door {
        fn as_raw_fd(&self) -> RawFd {
            self.listener.as_raw_fd()
        }
    }

    #[inline]
    pub(super) fn look() {
        let now = coarse_millis();
        if now >= NEXT_LOOK.load(Relaxed) {
            NEXT_LOOK.store(now + MILLIS_BETWEEN_LOOKS, Relaxed);
            _ = Door::current().map(|door| door.wait(None));
        }
    }

    /// A runtime's own clock may be paused, and each starts from zero.
    fn coarse_millis() -> u64 {
        // SAFETY: a `timespec` is all integers, so zero is a value of it, and it can be written.
        let time = unsafe {
            let mut time = std::mem::zeroed();
            libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time);
            time
        };
        time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
    }
}
