//! A directory with a project in it, and ways to run commands there.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::rc::Rc;

use tempfile::TempDir;
use walkdir::WalkDir;

/// The same features everywhere, so that one build of tokio serves every test. The version stops at
/// the workspace's, so that a new release of tokio changes no result.
pub const TOKIO: &str =
    r#"tokio = { version = "1, <=1.54.2", features = ["rt-multi-thread", "time"] }"#;

/// A library that knows nothing of Flyball.
const LIBRARY: &str = r#"
pub fn executor() -> &'static str {
    let handle = std::any::type_name::<tokio::task::JoinHandle<()>>();
    if handle.starts_with("flyball") { "flyball" } else { "tokio" }
}

pub async fn in_a_task<T: Send + 'static>(work: fn() -> T) -> T {
    tokio::spawn(async move { work() }).await.unwrap()
}
"#;

/// Prints the executor that the library's task runs on.
const PRINT_EXECUTOR: &str = r#"
fn main() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    println!("{}", runtime.block_on(library::in_a_task(library::executor)));
}
"#;

/// Prints the group of a task that the library spawns. With two runtimes there would be none.
pub const PRINT_GROUP: &str = r#"
fn main() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let name = runtime.block_on(async {
        let work = library::in_a_task(|| flyball::Group::current().name().to_owned());
        flyball::Group::builder("batch").build().spawn(work).await.unwrap()
    });
    println!("{name}");
}
"#;

/// Holds the project, and beside it the library that it depends on. Every path has a space in it.
pub struct Sandbox {
    _directory: Rc<TempDir>,
    pub project: PathBuf,
}

impl Sandbox {
    /// `name` must differ between tests, since their binaries share a directory.
    pub fn new(name: &str, dependencies: &str) -> Self {
        let sandbox = Self::empty();
        let dependencies = format!(
            "library = {{ package = \"{name}-library\", path = \"../library\" }}\n{dependencies}"
        );
        sandbox.write("Cargo.toml", &manifest(name, &dependencies));
        sandbox.write("src/main.rs", PRINT_EXECUTOR);
        sandbox.write(
            "../library/Cargo.toml",
            &manifest(&format!("{name}-library"), TOKIO),
        );
        sandbox.write("../library/src/lib.rs", LIBRARY);
        sandbox
    }

    pub fn empty() -> Self {
        // A shell starts background jobs with Ctrl-C ignored, and children inherit that. With a
        // handler here, they start with the default instead.
        let always = std::sync::Arc::new(true.into());
        signal_hook::flag::register_conditional_default(signal_hook::consts::SIGINT, always)
            .unwrap();
        let directory = TempDir::with_prefix("cargo flyball ").unwrap();
        let project = directory.path().canonicalize().unwrap().join("my project");
        fs::create_dir(&project).unwrap();
        Self {
            _directory: Rc::new(directory),
            project,
        }
    }

    pub fn write(&self, path: &str, contents: &str) {
        let path = self.project.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.project.join(path)).unwrap()
    }

    pub fn append(&self, path: &str, more: &str) {
        self.write(path, &(self.read(path) + more));
    }

    /// Everything in the sandbox but Git's own files. A directory has no contents.
    pub fn files(&self) -> BTreeMap<PathBuf, Option<String>> {
        let walk = WalkDir::new(self.project.parent().unwrap()).into_iter();
        let paths = walk.filter_entry(|entry| entry.file_name() != ".git");
        let paths = paths.map(|entry| entry.unwrap().into_path());
        paths
            .map(|path| (path.clone(), fs::read_to_string(path).ok()))
            .collect()
    }

    /// `cargo flyball`, called as Cargo calls it. `args` is split at spaces.
    pub fn flyball(&self, args: &str) -> Command {
        self.command(
            env!("CARGO_BIN_EXE_cargo-flyball"),
            &format!("flyball {args}"),
        )
    }

    pub fn cargo(&self, args: &str) -> Command {
        self.command(env!("CARGO"), args)
    }

    pub fn git(&self, args: &str) -> Command {
        self.command(
            "git",
            &format!("-c user.name=test -c user.email=test@localhost {args}"),
        )
    }

    pub fn commit(&self) {
        for args in ["init", "add --all", "commit --no-gpg-sign --message all"] {
            self.git(args).succeeds();
        }
    }

    /// A clone of what has been committed, beside the project, so that it finds the library.
    pub fn fresh_clone(&self) -> Self {
        self.git("clone . ../clone").succeeds();
        Self {
            _directory: Rc::clone(&self._directory),
            project: self.project.with_file_name("clone"),
        }
    }

    /// The project as a Git URL.
    pub fn url(&self) -> String {
        format!("file://{}", self.project.display()).replace(' ', "%20")
    }

    /// Both kinds of command stop with one message, which has a cause and a fix.
    #[track_caller]
    pub fn assert_refused(&self, cause: &str, fix: &str) {
        self.assert_refuses("run", cause, fix);
        self.assert_refuses("adopt", cause, fix);
    }

    #[track_caller]
    pub fn assert_refuses(&self, args: &str, cause: &str, fix: &str) {
        let before = self.files();
        let printed = self.flyball(args).fails();
        let [error, help] = printed.stderr.lines().collect::<Vec<_>>()[..] else {
            panic!("not one message:\n{}", printed.stderr);
        };
        assert_has(error.strip_prefix("error: ").unwrap(), cause);
        assert_has(help.strip_prefix("help: ").unwrap(), fix);
        assert_eq!(printed.stdout, "");
        assert_eq!(self.files(), before);
    }

    fn command(&self, program: &str, args: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(args.split(' '))
            .current_dir(&self.project)
            .env("CARGO_TARGET_DIR", target_dir())
            .env("CARGO_TERM_COLOR", "never")
            .env("CARGO_INCREMENTAL", "0")
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .env_remove("RUSTFLAGS")
            .env_remove("CARGO_ENCODED_RUSTFLAGS");
        command
    }
}

/// A project with no library beside it, for tests that compile nothing.
pub fn alone(dependencies: &str) -> Sandbox {
    let sandbox = Sandbox::empty();
    sandbox.write("Cargo.toml", &manifest("alone", dependencies));
    sandbox.write("src/main.rs", "fn main() {}");
    sandbox
}

/// [`TOKIO`] on the rename route, with `source` in place of the version.
pub fn renamed_tokio(source: &str) -> String {
    let (_, features) = TOKIO.split_once("features").unwrap();
    format!("tokio = {{ package = \"flyball-tokio\", {source}, features{features}")
}

/// The directory of one of the runtime's crates.
pub fn sibling(directory: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(directory)
}

pub fn manifest(name: &str, dependencies: &str) -> String {
    format!("[package]\nname = \"{name}\"\nedition = \"2024\"\n\n[dependencies]\n{dependencies}\n")
}

pub fn target_dir() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("cargo-flyball")
}

pub struct Printed {
    pub stdout: String,
    pub stderr: String,
}

pub trait Run {
    fn exits_with(&mut self, code: i32) -> Printed;

    #[track_caller]
    fn succeeds(&mut self) -> Printed {
        self.exits_with(0)
    }

    #[track_caller]
    fn fails(&mut self) -> Printed {
        self.exits_with(101)
    }
}

impl Run for Command {
    #[track_caller]
    fn exits_with(&mut self, code: i32) -> Printed {
        let output = self.output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        assert_eq!(
            output.status.code(),
            Some(code),
            "{self:?}\n{stdout}\n{stderr}"
        );
        Printed { stdout, stderr }
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in:\n{text}");
}

#[track_caller]
pub fn assert_lacks(text: &str, part: &str) {
    assert!(!text.contains(part), "{part:?} in:\n{text}");
}
