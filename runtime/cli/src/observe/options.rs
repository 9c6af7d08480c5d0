//! The arguments of `top` and `profile`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use crate::args::value_of;
use crate::report::problem;

pub const SYMBOLS: &str = "--symbols";
pub const SECONDS: &str = "--seconds";
pub const SAVE: &str = "--save";
pub const FLAME_GRAPH: &str = "--flamegraph";

#[derive(Default)]
pub struct Options {
    pub help: bool,
    pub operand: Option<OsString>,
    pub symbols: Vec<PathBuf>,
    pub length: Option<Duration>,
    pub save: Option<PathBuf>,
    pub flame_graph: Option<PathBuf>,
}

impl Options {
    /// Takes one operand and the `allowed` options. Anything else is refused with `advice`.
    pub fn parse(
        mut args: impl Iterator<Item = OsString>,
        allowed: &[&str],
        advice: &str,
    ) -> Result<Self> {
        let mut options = Self::default();
        while let Some(arg) = args.next() {
            let mut value_of = |option| match allowed.contains(&option) {
                true => value_of(option, &arg, &mut args),
                false => Ok(None),
            };
            if let Some(path) = value_of(SYMBOLS)? {
                options.symbols.push(path.into());
            } else if let Some(seconds) = value_of(SECONDS)? {
                options.length = Some(length(&seconds)?);
            } else if let Some(path) = value_of(SAVE)? {
                options.save = Some(path.into());
            } else if let Some(path) = value_of(FLAME_GRAPH)? {
                options.flame_graph = Some(path.into());
            } else if arg == "-h" || arg == "--help" {
                options.help = true;
            } else if options.operand.is_none() && !arg.as_encoded_bytes().starts_with(b"-") {
                options.operand = Some(arg);
            } else {
                return Err(unexpected(&arg, advice));
            }
        }
        Ok(options)
    }

    pub fn pid(&self) -> Option<u32> {
        self.operand.as_ref()?.to_str()?.parse().ok()
    }
}

pub fn unexpected(arg: &OsString, advice: &str) -> anyhow::Error {
    problem(format_args!("unexpected argument {arg:?}"), advice)
}

fn length(seconds: &OsString) -> Result<Duration> {
    let number = seconds.to_str().and_then(|it| it.parse().ok());
    let length = number.and_then(|it| Duration::try_from_secs_f64(it).ok());
    length.filter(|it| !it.is_zero()).ok_or_else(|| {
        let cause = format_args!("`{SECONDS}` is {seconds:?}");
        problem(cause, "give a number above zero, such as 30")
    })
}
