//! Reads a rules file, and follows its edits on a thread of its own.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::Rules;
use super::format::{self, Rule};
use crate::raw::contain_panic;
use crate::threads::spawn_helper;

/// Room for the most groups, with comments, in UTF-16.
const MOST_BYTES: u64 = 1 << 20;

/// An edit counts once two looks agree, since an editor may be caught halfway through saving.
/// Contents are compared, as times of change are too coarse on some file systems.
const LOOK_INTERVAL: Duration = Duration::from_millis(200);

/// The file's bytes, or why it has none.
type Contents = Result<Vec<u8>, (ErrorKind, String)>;

/// The thread that follows the file ends when this is dropped. Nothing waits for that, since it
/// may be held up by the file system or a log.
pub(crate) struct Following {
    _alive: Sender<()>,
}

/// Reads the rules for a runtime with this many workers, and keeps them up to date.
pub(crate) fn follow(path: &Path, workers: usize) -> io::Result<(Arc<Rules>, Following)> {
    // The program may change its directory. Links are left, since an edit may be to one of them.
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let contents = read(&path);
    let first = parse(&path, &contents)?;
    let rules = Arc::new(Rules::new(path, workers));
    rules.apply(first);
    let ((_alive, ended), followed) = (mpsc::channel(), Arc::clone(&rules));
    let body = move || take_up_edits(&followed, contents, &ended);
    spawn_helper("flyball-rules", None, body).map_err(|error| {
        let cause = format!("could not start the thread that follows the rules file: {error}");
        io::Error::new(error.kind(), cause)
    })?;
    Ok((rules, Following { _alive }))
}

fn take_up_edits(rules: &Rules, mut taken: Contents, ended: &Receiver<()>) {
    let (mut seen, mut was_edited) = (taken.clone(), false);
    while ended.recv_timeout(LOOK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
        if std::mem::take(&mut was_edited) {
            // A task that was being spawned during the edit was not listed yet.
            rules.announce_edit();
        }
        let before = std::mem::replace(&mut seen, read(&rules.path));
        if seen != before || seen == taken {
            continue;
        }
        taken = before;
        match parse(&rules.path, &taken) {
            Ok(edited) => {
                rules.apply(edited);
                rules.announce_edit();
                was_edited = true;
            }
            Err(error) => {
                rules.note_fault(error.to_string());
                // A program that is steered from outside may have no log.
                _ = writeln!(io::stderr(), "flyball: the last good rules stay: {error}");
                contain_panic(|| {
                    tracing::warn!(target: "flyball::rules", "the last good rules stay: {}", error);
                });
            }
        }
    }
}

fn read(path: &Path) -> Contents {
    let attempt = || {
        let refuse = |cause| Err(io::Error::new(ErrorKind::InvalidInput, cause));
        // Opening a pipe would wait for a writer.
        if !fs::metadata(path)?.is_file() {
            return refuse("it is not a regular file".to_owned());
        }
        let mut bytes = Vec::new();
        File::open(path)?
            .take(MOST_BYTES + 1)
            .read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MOST_BYTES {
            return refuse(format!("it is over the limit of {} MiB", MOST_BYTES >> 20));
        }
        Ok(bytes)
    };
    attempt().map_err(|error| (error.kind(), error.to_string()))
}

fn parse(path: &Path, contents: &Contents) -> io::Result<Vec<Rule>> {
    let path = path.display();
    let bytes = contents.as_ref().map_err(|(kind, cause)| {
        io::Error::new(*kind, format!("cannot read the rules file {path}: {cause}"))
    })?;
    format::parse(bytes)
        .map_err(|fault| io::Error::new(ErrorKind::InvalidInput, format!("{path}, {fault}")))
}
