//! Keeps samples in a file, for a profile that nothing collects while the process runs.
//!
//! The file holds what a client would have been sent.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::thread;

use super::{INTERVAL, Sampler, capture, greeting, spawn_sampler};
use crate::observe::inspect::Reader;

/// Enough for the inner frames, which are the ones that say where the time goes.
const STACK_BYTES: usize = 16 << 10;

/// Each time the file has grown by this much, samples become half as frequent. So it grows by this
/// much whenever the run doubles in length, and the latest half of a run has 256 samples or so.
const BYTES_PER_DOUBLING: usize = 4 << 20;

/// A stack holds whatever the program was working on.
const OWNER_ONLY: u32 = 0o600;

pub(in super::super) fn record_to(path: PathBuf) {
    spawn_sampler(STACK_BYTES, move |sampler| {
        keep_recording(sampler, &path)
            .map_err(|error| io::Error::other(format!("could not write {path:?}: {error}")))
    });
}

fn keep_recording(mut sampler: Sampler, path: &Path) -> io::Result<()> {
    let mut options = File::options();
    let options = options.write(true).create_new(true).mode(OWNER_ONLY);
    let mut file = options.open(path)?;
    file.write_all(&greeting(Reader::Distant))?;
    let mut written = 0;
    while capture::claim_signal().is_ok() {
        thread::sleep(sampler.time_to_next());
        let samples = sampler.take();
        file.write_all(&samples)?;
        written += samples.len();
        sampler.interval = INTERVAL * 2_u32.saturating_pow((written / BYTES_PER_DOUBLING) as u32);
    }
    Ok(())
}
