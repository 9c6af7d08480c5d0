//! Our directory outside the project. Everything in it can be made again.

use std::env;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fs_err as fs;

use crate::lock_path::LockPath;
use crate::packages::Package;
use crate::{cargo, files};

const LOCATION_VARIABLE: &str = "CARGO_FLYBALL_HOME";

/// The file in a project's directory that holds the project's path.
const OWNER_FILE: &str = "project";

/// A project's part of the cache. While this value lives, no other process prepares that project.
pub struct Cache {
    root: PathBuf,
    project: PathBuf,
    /// How Cargo is told of a lock file in here.
    pub lock_path: LockPath,
    _lock: std::fs::File,
}

/// A package, and where the cache has it.
pub struct Stored {
    pub package: Package,
    pub path: PathBuf,
}

impl Cache {
    pub fn open(project_root: &Path) -> Result<Self> {
        let root = root()?;
        forget_deleted_projects(&root.join("projects"))?;

        let project = root.join("projects").join(digest(project_root));
        fs::create_dir_all(&project)?;
        let lock = fs::File::create(project.join("lock"))?.into_file();
        lock.lock()
            .with_context(|| format!("could not lock {}", project.display()))?;
        files::set(
            &project.join(OWNER_FILE),
            Some(&project_root.to_string_lossy()),
        )?;
        Ok(Self {
            lock_path: LockPath::detect(&project.join("empty"))?,
            root,
            project,
            _lock: lock,
        })
    }

    /// A place for this project alone.
    pub fn directory(&self, name: &str) -> PathBuf {
        self.project.join(name)
    }

    /// Puts these packages side by side in a directory. It is named after their contents and
    /// written once, so projects share it and Cargo never sees it change.
    pub fn store<const N: usize>(&self, packages: [Package; N]) -> Result<[Stored; N]> {
        let store = self.root.join("packages");
        let directory = store.join(digest(&packages));
        if !directory.exists() {
            let staging = tempfile::tempdir_in(&store)?;
            for package in &packages {
                package.write_into(staging.path())?;
            }
            // Another project may have stored the same packages meanwhile.
            if let Err(error) = fs::rename(staging.path(), &directory)
                && !directory.exists()
            {
                return Err(error.into());
            }
        }
        Ok(packages.map(|package| Stored {
            path: directory.join(package.name),
            package,
        }))
    }
}

/// The directory of the whole cache, which is created if need be.
pub fn root() -> Result<PathBuf> {
    let root = match env::var_os(LOCATION_VARIABLE).filter(|root| !root.is_empty()) {
        Some(root) => PathBuf::from(root),
        None => cargo::home()?.join("flyball"),
    };
    fs::create_dir_all(root.join("projects"))
        .and_then(|()| fs::create_dir_all(root.join("packages")))
        .with_context(|| format!("set {LOCATION_VARIABLE} to a directory that you can write"))?;
    // Cargo reports paths without `..`, and ours are compared with them.
    files::canonical(&root)
}

fn forget_deleted_projects(projects: &Path) -> Result<()> {
    for entry in fs::read_dir(projects)? {
        let directory = entry?.path();
        let owner = fs::read_to_string(directory.join(OWNER_FILE)).unwrap_or_default();
        if !owner.is_empty() && matches!(Path::new(&owner).try_exists(), Ok(false)) {
            // Another process may be at it too, and a leftover does no harm.
            let _ = fs::remove_dir_all(directory);
        }
    }
    Ok(())
}

pub fn digest(value: &(impl Hash + ?Sized)) -> String {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}
