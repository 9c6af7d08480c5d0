//! Stands in for `door` off Linux, where a process has to opt in.

use std::io;
use std::os::unix::net::UnixStream;

use anyhow::Result;

use crate::report::problem;

pub enum Door {}

impl Door {
    pub fn enter(pid: u32) -> Result<Self> {
        Err(problem(
            format_args!("process {pid} has not opted in, which it must on this system"),
            "start the program with FLYBALL_INSPECT=1, as this user and with the same TMPDIR; \
             one that depends on flyball itself also needs its `inspect` feature",
        ))
    }

    pub fn all() -> Vec<String> {
        Vec::new()
    }

    pub fn report(&mut self) -> io::Result<Vec<u8>> {
        match *self {}
    }

    pub fn stacks(&self) -> io::Result<UnixStream> {
        match *self {}
    }
}
