//! The calls that the standard library lacks.

#![allow(unsafe_code)]

pub(super) fn user_id() -> u32 {
    // SAFETY: it takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

/// Whether the process at the other end ran as this one's user when it connected.
#[cfg(target_os = "linux")]
pub(super) fn is_own_user(socket: &impl std::os::fd::AsRawFd) -> bool {
    /// Inside a user namespace, the kernel gives this id to every user that it has no other for.
    const UNMAPPED: u32 = 65534;
    let maps_every_user = || {
        let map = std::fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
        map.split_whitespace().nth(2) == Some(&u32::MAX.to_string())
    };
    // A sandbox that does not know the peer may describe this process instead.
    peer(socket).is_ok_and(|peer| {
        peer.pid as u32 != std::process::id()
            && peer.uid == user_id()
            && (peer.uid != UNMAPPED || maps_every_user())
    })
}

#[cfg(target_os = "linux")]
fn peer(socket: &impl std::os::fd::AsRawFd) -> std::io::Result<libc::ucred> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: 0,
        gid: 0,
    };
    let (place, mut size) = (&raw mut peer, size_of::<libc::ucred>() as libc::socklen_t);
    let (level, option) = (libc::SOL_SOCKET, libc::SO_PEERCRED);
    // SAFETY: `place` has room for `size` bytes.
    match unsafe { libc::getsockopt(socket.as_raw_fd(), level, option, place.cast(), &mut size) } {
        0 => Ok(peer),
        _ => Err(std::io::Error::last_os_error()),
    }
}

/// Has `hook` called when `main` returns or the process calls `exit`. So are forked children.
pub(super) fn at_exit(hook: extern "C" fn()) {
    // SAFETY: `hook` is a safe function, and a panic in it would abort rather than unwind.
    // Registration fails only for lack of memory, and the hooks are not essential.
    unsafe { libc::atexit(hook) };
}
