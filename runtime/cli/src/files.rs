//! Reads and writes that leave no file half done.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fs_err as fs;

/// Turns "not found" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => Ok(Some(result?)),
    }
}

pub fn read(path: &Path) -> Result<Option<String>> {
    if_present(fs::read_to_string(path))
}

/// On Windows this is `C:\…` where that will do. Cargo reports its paths so, never as `\\?\C:\…`.
pub fn canonical(path: &Path) -> Result<PathBuf> {
    Ok(dunce::simplified(&fs::canonicalize(path)?).to_owned())
}

/// Gives the file these contents in one step, or removes it for `None`. A file that already has
/// them is not touched, since Cargo rebuilds by modification time.
pub fn set(path: &Path, contents: Option<&str>) -> Result<()> {
    match (read(path)?, contents) {
        (old, new) if old.as_deref() == new => Ok(()),
        (_, None) => Ok(fs::remove_file(path)?),
        (None, Some(new)) => Ok(fs::write(path, new)?),
        (Some(_), Some(new)) => {
            replace(path, new).with_context(|| format!("could not write {}", path.display()))
        }
    }
}

fn replace(path: &Path, contents: &str) -> Result<()> {
    // A file that is a link stays one.
    let path = fs::canonicalize(path)?;
    let mut new = tempfile::NamedTempFile::new_in(path.with_file_name(""))?;
    new.write_all(contents.as_bytes())?;
    new.as_file()
        .set_permissions(fs::metadata(&path)?.permissions())?;
    new.persist(path)?;
    Ok(())
}

/// Removes a file, a link or a whole directory, if it is there. Links are not followed.
pub fn remove(path: &Path) -> Result<()> {
    match if_present(fs::symlink_metadata(path))? {
        Some(found) if found.is_dir() => fs::remove_dir_all(path)?,
        // Windows removes a link to a directory as a directory.
        Some(_) => fs::remove_file(path).or_else(|error| fs::remove_dir(path).or(Err(error)))?,
        None => {}
    }
    Ok(())
}

/// The line end that `text` uses.
pub fn line_end(text: &str) -> &'static str {
    match text.split_once('\n') {
        Some((first_line, _)) if first_line.ends_with('\r') => "\r\n",
        _ => "\n",
    }
}
