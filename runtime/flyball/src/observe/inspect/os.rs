//! The two calls that the standard library lacks.

#![allow(unsafe_code)]

pub(super) fn user_id() -> u32 {
    // SAFETY: it takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

/// Has `hook` called when `main` returns or the process calls `exit`. So are forked children.
pub(super) fn at_exit(hook: extern "C" fn()) {
    // SAFETY: `hook` is a safe function, and a panic in it would abort rather than unwind.
    // Registration fails only for lack of memory, and the hooks are not essential.
    unsafe { libc::atexit(hook) };
}
