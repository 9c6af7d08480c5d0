//! What a poll may be doing when it is suspended.

use std::cell::Cell;
use std::hint::{black_box, spin_loop};
use std::io::{self, ErrorKind};
use std::net::UdpSocket;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use flyball_tests::spin;

use crate::plan::Holding;

/// Returns whether a thread-local and `errno` kept their values.
pub fn compute(work: Duration, holding: Holding) -> bool {
    static STD: std::sync::Mutex<()> = std::sync::Mutex::new(());
    static PARKING_LOT: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    static SPIN: AtomicBool = AtomicBool::new(false);
    thread_local!(static MARK: Cell<Duration> = const { Cell::new(Duration::ZERO) });

    let checked_spin = || {
        MARK.set(work);
        let error = std::fs::File::open("").unwrap_err().raw_os_error();
        spin(work);
        MARK.get() == work && io::Error::last_os_error().raw_os_error() == error
    };
    match holding {
        Holding::Nothing => checked_spin(),
        Holding::StdMutex => (STD.lock(), checked_spin()).1,
        Holding::ParkingLot => (PARKING_LOT.lock(), checked_spin()).1,
        Holding::Stdout => (io::stdout().lock(), checked_spin()).1,
        Holding::SpinLock => {
            while SPIN.swap(true, Acquire) {
                spin_loop();
            }
            let is_intact = checked_spin();
            SPIN.store(false, Release);
            is_intact
        }
        Holding::Allocator => {
            let start = Instant::now();
            while start.elapsed() < work {
                // Too large for a thread's own cache.
                black_box(Vec::<u8>::with_capacity(1 << 12));
            }
            true
        }
    }
}

/// Returns whether the read ended by its timeout.
pub fn timed_read() -> bool {
    let socket = UdpSocket::bind("127.0.0.1:0").expect("loopback has a free port");
    let timeout = Some(Duration::from_millis(1));
    socket
        .set_read_timeout(timeout)
        .expect("the timeout is valid");
    spin(Duration::from_micros(300));
    (socket.recv(&mut [0])).is_err_and(|error| error.kind() != ErrorKind::Interrupted)
}
