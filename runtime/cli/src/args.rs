//! Cargo's arguments. They are passed on as they are, but a few also bear on the preparation.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::report::problem;

/// The options of `cargo run` whose value may be the next argument.
const TAKE_A_VALUE: [&str; 13] = [
    "--bin",
    "--color",
    "--example",
    "--features",
    "--jobs",
    "--message-format",
    "--package",
    "--profile",
    "--target",
    "--target-dir",
    "-F",
    "-j",
    "-p",
];

/// Where Cargo's own arguments end.
#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    /// At `--`.
    Separator,
    /// At `--` or the first operand, as for `cargo run`.
    Operand,
}

#[derive(Debug, Default, PartialEq)]
pub struct CargoArgs {
    pub manifest_path: Option<PathBuf>,
    /// The values of `--config`.
    pub config: Vec<OsString>,
    /// The values of `-Z`.
    pub unstable: Vec<OsString>,
    pub offline: bool,
    pub locked: bool,
    pub help: bool,
    /// Our own options of `run`.
    pub profile_tasks: bool,
    pub flame_graph: Option<PathBuf>,
    pub rules: Option<PathBuf>,
    /// Cargo's other arguments, in order.
    pub other: Vec<OsString>,
    /// The arguments for the program or the test harness, with their `--` if they had one.
    pub trailing: Vec<OsString>,
}

impl CargoArgs {
    pub fn parse(args: impl IntoIterator<Item = OsString>, until: Until) -> Result<Self> {
        let mut parsed = Self::default();
        let mut args = args.into_iter();
        while let Some(arg) = args.next() {
            let is_operand = !arg.as_encoded_bytes().starts_with(b"-");
            if arg == "--" || (is_operand && until == Until::Operand) {
                parsed.trailing = [arg].into_iter().chain(args).collect();
                break;
            } else if let Some(path) = value_of("--manifest-path", &arg, &mut args)? {
                parsed.manifest_path = Some(path.into());
            } else if let Some(setting) = value_of("--config", &arg, &mut args)? {
                parsed.config.push(setting);
            } else if let Some(path) = value_of("--rules", &arg, &mut args)? {
                parsed.rules = Some(path.into());
            } else if let Some(path) = value_of("--flamegraph", &arg, &mut args)? {
                parsed.flame_graph = Some(path.into());
            } else if arg == "-Z" {
                parsed.unstable.extend(args.next());
            } else if let Some(feature) = arg.to_str().and_then(|arg| arg.strip_prefix("-Z")) {
                parsed.unstable.push(feature.into());
            } else {
                parsed.add_option(arg, &mut args);
            }
        }
        Ok(parsed)
    }

    pub fn has(&self, option: &str) -> bool {
        self.other.iter().any(|arg| arg == option)
    }

    /// The options that bear on how dependencies resolve.
    pub fn for_resolving(&self) -> Vec<OsString> {
        let settings = self.config.iter().map(|setting| ("--config", setting));
        let features = self.unstable.iter().map(|feature| ("-Z", feature));
        let pairs = settings.chain(features);
        let options = pairs.flat_map(|(option, value)| [option.into(), value.clone()]);
        options
            .chain(self.offline.then(|| "--offline".into()))
            .collect()
    }

    /// All that is meant for Cargo.
    pub fn for_cargo(&self) -> Vec<OsString> {
        let mut all = self.for_resolving();
        if let Some(path) = &self.manifest_path {
            all.extend(["--manifest-path".into(), path.into()]);
        }
        all.extend(self.locked.then(|| "--locked".into()));
        all.extend(self.other.iter().chain(&self.trailing).cloned());
        all
    }

    /// The values that one of the other options is given.
    pub fn values(&self, option: &str) -> Result<Vec<OsString>> {
        let mut values = Vec::new();
        let mut rest = self.other.iter().cloned();
        while let Some(arg) = rest.next() {
            values.extend(value_of(option, &arg, &mut rest)?);
        }
        Ok(values)
    }

    /// For the commands other than `run`.
    pub fn refuse_run_options(&self) -> Result<()> {
        if self.profile_tasks {
            return Err(problem(
                "only `run` takes `--profile-tasks`",
                "use `cargo flyball run --profile-tasks`",
            ));
        }
        if self.flame_graph.is_some() {
            return Err(problem(
                "only `run` takes `--flamegraph`",
                "use `cargo flyball run --flamegraph FILE.svg`",
            ));
        }
        if self.rules.is_some() {
            return Err(problem(
                "only `run` takes `--rules`",
                "set FLYBALL_RULES to the file's full path",
            ));
        }
        Ok(())
    }

    fn add_option(&mut self, arg: OsString, rest: &mut impl Iterator<Item = OsString>) {
        match arg.to_str().unwrap_or_default() {
            "--offline" => self.offline = true,
            "--locked" => self.locked = true,
            "--frozen" => (self.offline, self.locked) = (true, true),
            "--profile-tasks" => self.profile_tasks = true,
            "--help" | "-h" => self.help = true,
            option => {
                let value = takes_a_value(option).then(|| rest.next()).flatten();
                self.other.push(arg);
                self.other.extend(value);
            }
        }
    }
}

/// Takes the subcommand out of Cargo's arguments. The options before it are as good after it.
pub fn take_subcommand(args: &mut Vec<OsString>) -> Option<String> {
    let mut index = 0;
    loop {
        match args.get(index)?.to_str()? {
            "--color" | "--config" | "--explain" | "-Z" => index += 2,
            option if option.starts_with('-') => index += 1,
            _ => return args.remove(index).into_string().ok(),
        }
    }
}

/// Short options may come in a cluster, of which the last can take a value: `-rp server`.
fn takes_a_value(option: &str) -> bool {
    let last = option
        .strip_prefix('-')
        .map(|cluster| format!("-{}", cluster.trim_start_matches(['q', 'r', 'v'])));
    last.is_some_and(|option| TAKE_A_VALUE.contains(&option.as_str()))
}

/// The value of `option`, if `arg` is that option in either of its forms.
pub fn value_of(
    option: &str,
    arg: &OsStr,
    rest: &mut impl Iterator<Item = OsString>,
) -> Result<Option<OsString>> {
    if arg == option {
        return rest
            .next()
            .map(Some)
            .with_context(|| format!("`{option}` needs a value"));
    }
    let joined = arg
        .to_str()
        .and_then(|arg| arg.strip_prefix(option)?.strip_prefix('='));
    Ok(joined.map(OsString::from))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<OsString> {
        line.split(' ').map(OsString::from).collect()
    }

    #[test]
    fn options_that_bear_on_resolution_are_picked_out() {
        let line = "--release --manifest-path=a/Cargo.toml name --config k=1 --frozen";
        let expected = CargoArgs {
            manifest_path: Some("a/Cargo.toml".into()),
            config: words("k=1"),
            offline: true,
            locked: true,
            other: words("--release name"),
            ..CargoArgs::default()
        };
        assert_eq!(
            CargoArgs::parse(words(line), Until::Separator).unwrap(),
            expected
        );
    }

    #[test]
    fn a_programs_options_are_not_taken_for_cargos() {
        for trailing in [
            "-- --config app.toml --help",
            "serve --config app.toml --help",
        ] {
            let line = format!("-rp server --bin api {trailing}");
            let expected = CargoArgs {
                other: words("-rp server --bin api"),
                trailing: words(trailing),
                ..CargoArgs::default()
            };
            assert_eq!(
                CargoArgs::parse(words(&line), Until::Operand).unwrap(),
                expected
            );
        }
    }

    #[test]
    fn the_subcommand_is_found_behind_options() {
        let mut args = words("--color never -q test name");
        assert_eq!(take_subcommand(&mut args).as_deref(), Some("test"));
        assert_eq!(args, words("--color never -q name"));
        assert_eq!(take_subcommand(&mut words("--version")), None);
    }

    #[test]
    fn a_missing_value_is_named() {
        let error = CargoArgs::parse(words("--manifest-path"), Until::Separator).unwrap_err();
        assert_eq!(error.to_string(), "`--manifest-path` needs a value");
    }
}
