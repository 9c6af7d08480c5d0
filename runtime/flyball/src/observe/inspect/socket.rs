//! A Unix socket that gives each client one report and hangs up. It never reads.
//!
//! A second one beside it gives each client samples of stacks, until the client hangs up. It reads
//! only the names of the functions that stalls are in.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, process, thread};

use parking_lot::Mutex;

use super::{Reports, os};

const OWNER_ONLY_DIRECTORY: u32 = 0o700;
const OWNER_ONLY_SOCKET: u32 = 0o600;
const GROUP_AND_OTHERS: u32 = 0o077;

/// A client that reads nothing for this long is dropped. Only other clients wait for it.
const WRITE_PATIENCE: Duration = Duration::from_secs(1);

/// The pause after a failed `accept`, as when the process is out of descriptors.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

const STACKS_EXTENSION: &str = "stacks";

/// The socket, and the process that made it: a forked child inherits this.
static BOUND: Mutex<Option<(PathBuf, u32)>> = Mutex::new(None);

/// Opens the process's socket, unless it is open, and returns its path.
pub(super) fn listen() -> io::Result<PathBuf> {
    let mut bound = BOUND.lock();
    let pid = process::id();
    if let Some((path, _)) = bound.as_ref().filter(|(_, owner)| *owner == pid) {
        return Ok(path.clone());
    }
    let directory = env::temp_dir().join(format!("flyball-{}", os::user_id()));
    let path = directory.join(format!("{pid}.sock"));
    make_private(&directory)
        .and_then(|()| start(&path))
        .map_err(|error| {
            io::Error::new(
                error.kind(),
                format!("could not listen on {path:?}: {error}"),
            )
        })?;
    *bound = Some((path.clone(), pid));
    os::at_exit(remove);
    Ok(path)
}

/// The directory keeps others out between the socket's creation and the setting of its mode.
fn make_private(directory: &Path) -> io::Result<()> {
    match DirBuilder::new()
        .mode(OWNER_ONLY_DIRECTORY)
        .create(directory)
    {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let found = fs::symlink_metadata(directory)?;
    if found.is_dir() && found.uid() == os::user_id() && found.mode() & GROUP_AND_OTHERS == 0 {
        return Ok(());
    }
    Err(io::Error::new(
        ErrorKind::PermissionDenied,
        "its directory is not private to this user; remove that, or set TMPDIR",
    ))
}

fn start(path: &Path) -> io::Result<()> {
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    {
        let listener = bind(&path.with_extension(STACKS_EXTENSION))?;
        let stream = |client| super::stream_stacks(client, super::Reader::Near);
        let serve = move || clients(&listener).for_each(stream);
        crate::threads::spawn_helper("flyball-inspect", None, serve)?;
    }
    let listener = bind(path)?;
    crate::threads::spawn_helper("flyball-inspect", None, move || serve(&listener)).map(drop)
}

fn bind(path: &Path) -> io::Result<UnixListener> {
    // A killed process with the same id may have left one. If it stays, `bind` says so.
    _ = fs::remove_file(path);
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(OWNER_ONLY_SOCKET))?;
    Ok(listener)
}

fn clients(listener: &UnixListener) -> impl Iterator<Item = UnixStream> {
    let clients = listener.incoming();
    clients.filter_map(|client| client.inspect_err(|_| thread::sleep(ACCEPT_BACKOFF)).ok())
}

fn serve(listener: &UnixListener) {
    let mut reports = Reports::default();
    for mut client in clients(listener) {
        // A client that is slow or gone has only itself to tell.
        _ = client
            .set_write_timeout(Some(WRITE_PATIENCE))
            .and_then(|()| client.write_all(reports.latest().as_bytes()));
    }
}

extern "C" fn remove() {
    let bound = BOUND.try_lock().and_then(|mut bound| bound.take());
    if let Some((path, _)) = bound.filter(|(_, owner)| *owner == process::id()) {
        _ = fs::remove_file(path.with_extension(STACKS_EXTENSION));
        _ = fs::remove_file(path);
    }
}
