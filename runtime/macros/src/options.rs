//! Reads and checks the options inside the attribute's parentheses.

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, Parser};
use syn::{Error, LitBool, LitInt, LitStr, Path, Result};

/// Which attribute is being expanded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    Main,
    Test,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Flavor {
    CurrentThread,
    MultiThread,
    Local,
}

impl Flavor {
    fn named(name: &str) -> Option<Self> {
        match name {
            "current_thread" => Some(Self::CurrentThread),
            "multi_thread" => Some(Self::MultiThread),
            "local" => Some(Self::Local),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Options {
    flavor: Option<Flavor>,
    pub(crate) worker_threads: Option<LitInt>,
    pub(crate) start_paused: Option<LitBool>,
    pub(crate) name: Option<LitStr>,
    pub(crate) crate_path: Option<Path>,
}

impl Options {
    /// Reads `tokens` into `self`. After an error, the options before it are still set.
    pub(crate) fn read(&mut self, entry: Entry, tokens: TokenStream) -> Result<()> {
        syn::meta::parser(|option| self.read_one(&option)).parse2(tokens)?;
        let multi_thread = self.flavor(entry) == Flavor::MultiThread;
        match (&self.worker_threads, &self.start_paused) {
            (Some(count), _) if !multi_thread => Err(Error::new(
                count.span(),
                "`worker_threads` needs `flavor = \"multi_thread\"`",
            )),
            (_, Some(paused)) if multi_thread && paused.value => Err(Error::new(
                paused.span(),
                "`start_paused` needs `flavor = \"current_thread\"`",
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn flavor(&self, entry: Entry) -> Flavor {
        self.flavor.unwrap_or(match entry {
            Entry::Main => Flavor::MultiThread,
            Entry::Test => Flavor::CurrentThread,
        })
    }

    fn read_one(&mut self, option: &ParseNestedMeta) -> Result<()> {
        let key = option.path.to_token_stream().to_string();
        let repeated = match key.as_str() {
            "flavor" => self.flavor.replace(flavor(option)?).is_some(),
            "worker_threads" => self.worker_threads.replace(workers(option)?).is_some(),
            "start_paused" => {
                let paused = value(option, "`true` or `false`: `start_paused = true`")?;
                self.start_paused.replace(paused).is_some()
            }
            "name" => {
                let name = value(option, "a string: `name = \"server\"`")?;
                self.name.replace(name).is_some()
            }
            "crate" => self.crate_path.replace(crate_path(option)?).is_some(),
            _ if Flavor::named(&key).is_some() => {
                return Err(option.error(format!("write `flavor = \"{key}\"`")));
            }
            _ => {
                return Err(option.error(format!(
                    "unknown option `{key}`; the options are `flavor`, `worker_threads`, \
                     `start_paused`, `name` and `crate`"
                )));
            }
        };
        if repeated {
            return Err(option.error(format!("`{key}` is set twice")));
        }
        Ok(())
    }
}

/// Parses the `= value` of an option, or says that it takes `expected`.
fn value<T: Parse>(option: &ParseNestedMeta, expected: &str) -> Result<T> {
    option.value().and_then(|rest| rest.parse()).map_err(|_| {
        let key = option.path.to_token_stream();
        Error::new_spanned(&key, format!("`{key}` takes {expected}"))
    })
}

fn flavor(option: &ParseNestedMeta) -> Result<Flavor> {
    let literal: LitStr = value(option, "a string: `flavor = \"current_thread\"`")?;
    let name = literal.value();
    Flavor::named(&name).ok_or_else(|| {
        let message = format!(
            "unknown flavor `{name}`; the flavors are `current_thread`, `multi_thread` and `local`"
        );
        Error::new(literal.span(), message)
    })
}

fn workers(option: &ParseNestedMeta) -> Result<LitInt> {
    let count: LitInt = value(option, "an integer literal: `worker_threads = 4`")?;
    match count.base10_parse::<usize>() {
        Ok(1..) => Ok(count),
        _ => Err(Error::new(
            count.span(),
            format!("`worker_threads` must be a `usize` of at least 1, not {count}"),
        )),
    }
}

fn crate_path(option: &ParseNestedMeta) -> Result<Path> {
    let literal: LitStr = value(option, "a path in a string: `crate = \"my_flyball\"`")?;
    literal.parse().map_err(|_| {
        let message = format!("`crate` must be a path, not {:?}", literal.value());
        Error::new(literal.span(), message)
    })
}
