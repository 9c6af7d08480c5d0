//! The sources of Flyball's crates, which `build.rs` embeds in this binary.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use toml_edit::DocumentMut;

pub const FLYBALL: &str = "flyball";
pub const FLYBALL_CONTROL: &str = "flyball-control";
pub const FLYBALL_TOKIO: &str = "flyball-tokio";

/// The runtime and the crates under it. None of them depends on tokio.
pub const RUNTIME_CRATES: [&str; 3] = [FLYBALL, FLYBALL_CONTROL, "flyball-macros"];

/// Build metadata, which tells a bundled crate in a lock file from a project's own copy of it.
pub const BUNDLED: &str = "bundled";

const MANIFEST: &str = "manifest.toml";

static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/bundle.rs"));

pub fn crates() -> impl Iterator<Item = &'static str> {
    RUNTIME_CRATES.into_iter().chain([FLYBALL_TOKIO])
}

/// The version of the bundled crates. It ends in a digest of their sources, so a lock file tells
/// apart two commits that have one version number.
pub fn version() -> String {
    // FNV-1a, which is the same on every platform and toolchain, as the standard hasher is not.
    const OFFSET_BASIS: u32 = 0x811c_9dc5;
    const PRIME: u32 = 0x0100_0193;
    static DIGEST: LazyLock<u32> = LazyLock::new(|| {
        let bytes = FILES.iter().flat_map(|(_, contents)| *contents);
        // Git may have changed the line ends.
        let bytes = bytes.filter(|&&byte| byte != b'\r');
        bytes.fold(OFFSET_BASIS, |digest, &byte| {
            (digest ^ u32::from(byte)).wrapping_mul(PRIME)
        })
    });
    format!("{}+{BUNDLED}.{:08x}", env!("CARGO_PKG_VERSION"), *DIGEST)
}

/// A crate's sources and licences, by their paths within it.
pub fn sources(name: &str) -> impl Iterator<Item = (&'static Path, &'static [u8])> {
    FILES.iter().filter_map(move |&(path, contents)| {
        let is_licence = path.starts_with("LICENSE");
        let path = Path::new(path)
            .strip_prefix(if is_licence { "" } else { name })
            .ok()?;
        (path != MANIFEST).then_some((path, contents))
    })
}

pub fn manifest(name: &str) -> Result<DocumentMut> {
    document(&Path::new(name).join(MANIFEST))
}

/// The manifest that the crates' own inherit from.
pub fn workspace_manifest() -> Result<DocumentMut> {
    document(Path::new("workspace.toml"))
}

fn document(wanted: &Path) -> Result<DocumentMut> {
    let file = FILES.iter().find(|(path, _)| Path::new(path) == wanted);
    let (_, contents) = file.with_context(|| format!("{} is not bundled", wanted.display()))?;
    Ok(str::from_utf8(contents)?.parse()?)
}
