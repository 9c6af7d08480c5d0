//! The format of a rules file. Users store these, so version 1 must go on meaning the same.

use std::collections::HashMap;
use std::time::Duration;

use flyball_control::{Nanos, nanos};
use toml_span::value::{Table, Value};
use toml_span::{ErrorKind, Span};

use super::pattern::{Pattern, Subject};
use super::text::{self, Fault};
use crate::group::gate::TARGET_WAITS;
use crate::group::{DEFAULT_NAME, MOST_LEVELS};
use crate::raw::DEFAULT_WEIGHT;

const VERSION: i64 = 1;
const FILE_KEYS: [&str; 2] = ["version", "group"];
const SETTING_KEYS: [&str; 6] = [
    "name",
    "parent",
    "weight",
    "limit",
    "target_wait_ms",
    "long",
];

/// The first spawn from each place goes through every group.
const MOST_GROUPS: usize = 1_000;

/// One `[[group]]`.
#[derive(Debug, PartialEq)]
pub(super) struct Rule {
    pub(super) name: String,
    /// The name of another rule, or of the default group.
    pub(super) parent: Option<String>,
    pub(super) weight: u32,
    pub(super) limit: Option<f64>,
    pub(super) target_wait: Option<Nanos>,
    /// Whether it takes only the long polls of the tasks that it matches.
    pub(super) is_long: bool,
    pub(super) patterns: Vec<Pattern>,
}

pub(super) fn parse(bytes: &[u8]) -> Result<Vec<Rule>, Fault> {
    Source(&text::decode(bytes)?).rules()
}

struct Source<'a>(&'a str);

impl Source<'_> {
    fn fault(&self, span: Span, cause: impl Into<String>) -> Fault {
        Fault::after(&self.0.as_bytes()[..span.start.min(self.0.len())], cause)
    }

    fn rules(&self) -> Result<Vec<Rule>, Fault> {
        let file = toml_span::parse(self.0).map_err(|error| self.syntax_fault(&error))?;
        let file = file.as_table().expect("a TOML document is a table");
        // Another version may have other keys, so it comes first.
        let version = file.get("version");
        if let Some(other) = version.filter(|it| it.as_integer() != Some(VERSION)) {
            let fault =
                (other.as_integer()).map_or("is not a whole number", |_| "is not supported");
            let cause =
                format!("this version {fault}; write `version = {VERSION}`, without quotes");
            return Err(self.fault(other.span, cause));
        }
        self.check_keys(file, &FILE_KEYS)?;
        if version.is_none() {
            let cause =
                format!("the version is missing; start the file with `version = {VERSION}`");
            return Err(Fault::after(&[], cause));
        }
        let Some(list) = file.get("group") else {
            return Ok(Vec::new());
        };
        let entries = list.as_array().ok_or_else(|| self.not_a_group(list))?;
        if let Some(extra) = entries.get(MOST_GROUPS) {
            let cause = format!(
                "{} groups are over the limit of {MOST_GROUPS}",
                entries.len()
            );
            return Err(self.fault(extra.span, cause));
        }
        let mut rules = Vec::new();
        for entry in entries {
            rules.push(self.rule(entry, &rules)?);
        }
        self.check_tree(&rules, entries)?;
        Ok(rules)
    }

    /// Checks what depends on other groups, which may come later in the file.
    fn check_tree(&self, rules: &[Rule], entries: &[Value]) -> Result<(), Fault> {
        let parents: HashMap<_, _> = (rules.iter())
            .map(|rule| (&*rule.name, rule.parent.as_deref()))
            .collect();
        for (rule, entry) in rules.iter().zip(entries) {
            let name = &*rule.name;
            let refuse = |key, cause: String| {
                let value = entry.as_table().and_then(|table| table.get(key));
                Err(self.fault(value.unwrap_or(entry).span, cause))
            };
            let is_parent = || parents.values().any(|&parent| parent == Some(name));
            if rule.patterns.is_empty() && name != DEFAULT_NAME && !is_parent() {
                let keys = Subject::ALL.map(Subject::key).join(", ");
                let cause = format!("group {name:?} has no pattern; give it one of {keys}");
                return refuse("name", cause);
            }
            let Some(parent) = rule.parent.as_deref() else {
                continue;
            };
            if name == DEFAULT_NAME {
                return refuse("parent", "the default group cannot have a parent".into());
            }
            if parent != DEFAULT_NAME && !parents.contains_key(parent) {
                let cause =
                    format!("the parent of {name:?} is missing: no group is named {parent:?}");
                return refuse("parent", cause);
            }
            let ancestors = std::iter::successors(Some(parent), |name| *parents.get(name)?);
            let ancestors = Vec::from_iter(ancestors.take(rules.len() + 1));
            if let Some(last) = ancestors.iter().position(|&ancestor| ancestor == name) {
                let cycle = ancestors[..=last].iter().map(|it| format!(" in {it:?}"));
                let cause = format!(
                    "the parents form a cycle: {name:?}{}",
                    String::from_iter(cycle)
                );
                return refuse("parent", cause);
            }
            // A longer list ends in a cycle, which is reported at one of its members.
            if (MOST_LEVELS..=rules.len()).contains(&ancestors.len()) {
                let level = ancestors.len() + 1;
                let cause = format!(
                    "group {name:?} is at level {level}, but groups nest at most {MOST_LEVELS} deep"
                );
                return refuse("parent", cause);
            }
        }
        Ok(())
    }

    fn syntax_fault(&self, error: &toml_span::Error) -> Fault {
        let mut fault = self.fault(error.span, error.to_string());
        let line = self.0.lines().nth(fault.line - 1).unwrap_or_default();
        if line.contains('\u{a0}') {
            fault.cause += "; the line has a no-break space, which TOML allows only in quotes";
        } else if line.contains(['“', '”', '‘', '’']) {
            fault.cause += "; the line has curly quotes, and TOML needs straight ones";
        } else if matches!(error.kind, ErrorKind::InvalidEscape(_)) {
            fault.cause += "; write a path with `/`";
        } else if line.trim_start().starts_with("limit") {
            fault.cause += "; a limit is a plain number of cores, as in `limit = 0.2`";
        }
        fault
    }

    fn not_a_group(&self, value: &Value) -> Fault {
        self.fault(value.span, "start each group with `[[group]]`")
    }

    fn rule(&self, entry: &Value, earlier: &[Rule]) -> Result<Rule, Fault> {
        let table = entry.as_table().ok_or_else(|| self.not_a_group(entry))?;
        let pattern_keys = Subject::ALL.map(Subject::key);
        self.check_keys(table, &[&SETTING_KEYS[..], &pattern_keys].concat())?;

        let name = self.setting(table, "name", "quoted text, and not blank", |value| {
            Some(
                value
                    .as_str()
                    .filter(|it| !it.trim().is_empty())?
                    .to_owned(),
            )
        })?;
        let name = name.ok_or_else(|| self.fault(entry.span, "this group has no `name`"))?;
        if earlier.iter().any(|rule| rule.name == name) {
            let cause = format!("an earlier group is also named {name:?}");
            return Err(self.fault(table["name"].span, cause));
        }
        let parent = self.setting(table, "parent", "the name of a group, in quotes", |value| {
            value.as_str().map(str::to_owned)
        })?;
        let allowed = format!("a whole number from 1 to {}", u32::MAX);
        let weight = self.setting(table, "weight", &allowed, |value| {
            u32::try_from(value.as_integer()?).ok().filter(|&it| it > 0)
        })?;
        let allowed = "a number of cores above 0, without quotes, such as 0.2";
        let limit = self.setting(table, "limit", allowed, |value| {
            let cores = value.as_float().or(value.as_integer().map(|it| it as f64));
            cores.filter(|cores| *cores > 0.0 && cores.is_finite())
        })?;
        let allowed = "a number of milliseconds from 0.1 to 10000, without quotes";
        let target_wait = self.setting(table, "target_wait_ms", allowed, |value| {
            let millis = value
                .as_float()
                .or(value.as_integer().map(|it| it as f64))?;
            let target = Duration::try_from_secs_f64(millis / 1e3).ok()?;
            TARGET_WAITS.contains(&target).then(|| nanos(target))
        })?;
        let patterns = self.patterns(table)?;
        let is_long = self.setting(table, "long", "true or false, without quotes", |value| {
            value.as_bool()
        })? == Some(true);
        if is_long && name == DEFAULT_NAME {
            let cause = "the default group takes whole tasks, so it cannot have `long = true`";
            return Err(self.fault(table["long"].span, cause));
        }
        if is_long && patterns.iter().any(|it| it.subject == Subject::Route) {
            let cause = "`route` takes whole requests, so it cannot go with `long = true`";
            return Err(self.fault(table["long"].span, cause));
        }
        Ok(Rule {
            name,
            parent,
            weight: weight.unwrap_or(DEFAULT_WEIGHT),
            limit,
            target_wait,
            is_long,
            patterns,
        })
    }

    fn setting<T>(
        &self,
        table: &Table,
        key: &str,
        allowed: &str,
        read: fn(&Value) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        let refuse = |value: &Value| self.fault(value.span, format!("`{key}` must be {allowed}"));
        let value = table.get(key);
        (value.map(|value| read(value).ok_or_else(|| refuse(value)))).transpose()
    }

    fn patterns(&self, table: &Table) -> Result<Vec<Pattern>, Fault> {
        let mut patterns = Vec::new();
        for subject in Subject::ALL {
            let key = subject.key();
            let Some(value) = table.get(key) else {
                continue;
            };
            for item in value
                .as_array()
                .map_or(std::slice::from_ref(value), Vec::as_slice)
            {
                let text = item.as_str().filter(|text| !text.trim().is_empty());
                let cause =
                    || format!("each pattern of `{key}` must be quoted text, and not blank");
                let text = text.ok_or_else(|| self.fault(item.span, cause()))?;
                patterns.push(Pattern::new(subject, text));
            }
        }
        Ok(patterns)
    }

    fn check_keys(&self, table: &Table, known: &[&str]) -> Result<(), Fault> {
        let unknown = table.keys().filter(|key| !known.contains(&&*key.name));
        unknown
            .min_by_key(|key| key.span.start)
            .map_or(Ok(()), |key| {
                let (name, known) = (&key.name, known.join(", "));
                Err(self.fault(
                    key.span,
                    format!("unknown key {name:?}; the keys here are {known}"),
                ))
            })
    }
}

#[cfg(all(test, not(flyball_loom)))]
mod tests {
    use super::*;

    const CLEAN: &str = "version = 1\n\n[[group]]\nname = \"arrière\"\nweight = 3\nlimit = 0.2\n\
        future = [\"shop::*\"]\n\n[[group]]\nname = \"net\"\nlimit = 2\ncrate = \"quinn\"\n";

    #[test]
    fn every_encoding_gives_the_same_rules() {
        let rule = |name: &str, weight, limit, subject, pattern| Rule {
            name: name.to_owned(),
            parent: None,
            weight,
            limit: Some(limit),
            target_wait: None,
            is_long: false,
            patterns: vec![Pattern::new(subject, pattern)],
        };
        let expected = Ok(vec![
            rule("arrière", 3, 0.2, Subject::Future, "shop::*"),
            rule("net", 1, 2.0, Subject::Crate, "quinn"),
        ]);
        for start in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let text = start.to_owned() + &CLEAN.replace('\n', ending);
                assert_eq!(parse(text.as_bytes()), expected);
                for order in [u16::to_le_bytes, u16::to_be_bytes] {
                    let bytes = Vec::from_iter(text.encode_utf16().flat_map(order));
                    assert_eq!(parse(&bytes), expected);
                    assert!(parse(&bytes[..bytes.len() - 1]).is_err());
                }
            }
        }
        let latin_1 = Vec::from_iter(CLEAN.chars().map(|it| it as u8));
        assert!(
            parse(&latin_1)
                .unwrap_err()
                .to_string()
                .starts_with("line 4: the text is neither")
        );
    }

    /// Group `n` is on line `n + 2`, inside the group that `parents` gives for it.
    fn tree(parents: &[Option<usize>]) -> Result<Vec<Rule>, Fault> {
        let group = |(name, parent): (usize, &Option<usize>)| {
            let parent = parent.map_or(String::new(), |it| format!(", parent = '{it}'"));
            format!("\n{{name = '{name}', task = 'a'{parent}}},")
        };
        let groups = String::from_iter(parents.iter().enumerate().map(group));
        parse(format!("group = [{groups}]\nversion = 1").as_bytes())
    }

    #[test]
    fn groups_nest_eight_deep_in_any_order_and_a_cycle_is_spelled_out() {
        let chain = |levels: usize| Vec::from_iter((1..levels).map(Some).chain([None]));
        assert_eq!(tree(&chain(8)).unwrap().len(), 8);
        assert_eq!(
            tree(&chain(9)).unwrap_err().to_string(),
            "line 2: group \"0\" is at level 9, but groups nest at most 8 deep"
        );
        let mut parents = vec![Some(1), Some(2), Some(1)];
        parents.resize(20, None);
        assert_eq!(
            tree(&parents).unwrap_err().to_string(),
            "line 3: the parents form a cycle: \"1\" in \"2\" in \"1\""
        );
    }

    #[test]
    fn each_fault_has_its_line_and_cause() {
        let deep = "[".repeat(100_000);
        let many = "[[group]]\n".repeat(MOST_GROUPS) + "[[group]]";
        for (from, to, line, cause) in [
            ("version = 1", "", 1, "version is missing"),
            ("version = 1", "\nversion = 2\nnew = 1", 2, "not supported"),
            ("version = 1", "version = '1'", 1, "not a whole number"),
            ("weight", "wieght", 5, "unknown key \"wieght\""),
            ("[[group]]", "[[groups]]", 3, "unknown key \"groups\""),
            (CLEAN, "version = 1\n[group]\nname = 'a'", 2, "`[[group]]`"),
            ("= 3", "= 0", 5, "from 1 to"),
            ("= 3", "= 1.5", 5, "whole number"),
            ("limit = 0.2", "target_wait_ms = 0", 6, "from 0.1 to 10000"),
            ("limit = 0.2", "target_wait_ms = '5ms'", 6, "milliseconds"),
            ("0.2", "-1", 6, "above 0"),
            ("0.2", "nan", 6, "above 0"),
            ("0.2", "\"20%\"", 6, "without quotes"),
            ("0.2", "0,2", 6, "plain number"),
            ("\"net\"", "“net”", 10, "curly quotes"),
            ("= 3", "=\u{a0}3", 5, "no-break space"),
            ("\"quinn\"", "\"src\\main.rs\"", 12, "with `/`"),
            ("\"quinn\"", "[\"\"]", 12, "not blank"),
            ("\"quinn\"", "[]", 10, "no pattern"),
            ("\"quinn\"", &deep, 12, "nesting depth"),
            ("name = \"net\"", "", 9, "no `name`"),
            ("\"net\"", "\"arrière\"", 10, "also named"),
            ("limit = 2", "long = 'true'", 11, "true or false"),
            (
                "limit = 2",
                "long = true\nroute = '/'",
                11,
                "whole requests",
            ),
            ("\"net\"", "'default'\nlong = true", 11, "whole tasks"),
            ("limit = 2", "parent = 2", 11, "name of a group"),
            (
                "limit = 2",
                "parent = 'nett'",
                11,
                "no group is named \"nett\"",
            ),
            (
                "limit = 2",
                "parent = 'net'",
                11,
                "cycle: \"net\" in \"net\"",
            ),
            (
                "\"net\"",
                "'default'\nparent = 'arrière'",
                11,
                "cannot have a parent",
            ),
            ("crate = \"quinn\"", &many, 1010, "limit of 1000"),
        ] {
            let fault = parse(CLEAN.replace(from, to).as_bytes()).unwrap_err();
            assert!(
                fault.line == line && fault.cause.contains(cause),
                "{cause}: {fault}"
            );
        }
    }
}
