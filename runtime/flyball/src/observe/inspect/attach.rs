//! Serves a `cargo flyball` that has come to the [door](crate::sys::door), for as long as it stays.
//!
//! The tool sends a byte for each request.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Reader, Reports, Watcher, complain, ledger, os, watch};
use crate::executor::Executor;
use crate::sys::door::Door;
use crate::threads::spawn_helper;

/// Asks for a report, on one line.
const REPORT: u8 = b'r';

/// Turns the connection into a stream of stacks.
const STACKS: u8 = b's';

static OFFERS: Mutex<Offers> = Mutex::new(Offers {
    runtimes: Vec::new(),
    clients: 0,
});

struct Offers {
    /// Each keeps the door open.
    runtimes: Vec<(Weak<Executor>, Arc<Door>)>,
    clients: usize,
}

/// A sandbox may allow no socket. The program has not asked for one, and so is not told.
pub(super) fn open_door() -> Option<Arc<Door>> {
    let is_modelled = cfg!(any(miri, flyball_loom));
    (!is_modelled).then(|| Door::open(admit).ok()).flatten()
}

/// Shows a runtime to any tool that attaches.
pub(super) fn offer(runtime: &Arc<Executor>, door: Arc<Door>) {
    ledger::start_clock();
    let mut offers = OFFERS.lock();
    offers.runtimes.push((Arc::downgrade(runtime), door));
    if offers.clients > 0 {
        watch(runtime);
    }
}

pub(super) fn withdraw(runtime: &Arc<Executor>) {
    let runtimes = &mut OFFERS.lock().runtimes;
    runtimes.retain(|(offered, _)| offered.as_ptr() != Arc::as_ptr(runtime));
    if runtimes.is_empty() {
        runtimes.shrink_to_fit();
    }
}

/// An abstract socket has no permissions. Another user is hung up on, and sent nothing.
fn admit(client: UnixStream) {
    if !os::is_own_user(&client) {
        return;
    }
    // A client that is slow or gone has only itself to tell.
    if let Err(error) = spawn_helper("flyball-inspect", None, || _ = serve(client)) {
        complain(format_args!("`cargo flyball` cannot attach: {error}"));
    }
}

fn serve(mut client: UnixStream) -> io::Result<()> {
    let (mut attached, mut reports, mut request) = (None, Reports::default(), [0]);
    loop {
        client.read_exact(&mut request)?;
        match request {
            [REPORT] => {
                attached.get_or_insert_with(Attached::new);
                client.write_all(&[reports.latest().as_bytes(), b"\n"].concat())?;
            }
            [STACKS] => break super::stream_stacks(client, Reader::Distant),
            _ => break,
        }
    }
    Ok(())
}

struct Attached {
    _watcher: Watcher,
}

impl Attached {
    fn new() -> Self {
        let mut offers = OFFERS.lock();
        offers.clients += 1;
        for runtime in offers.runtimes.iter().filter_map(|(it, _)| it.upgrade()) {
            watch(&runtime);
        }
        Self {
            _watcher: Watcher::new(),
        }
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        OFFERS.lock().clients -= 1;
    }
}
