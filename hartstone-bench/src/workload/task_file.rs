//! Reads a user's task set from TOML.

use std::collections::HashSet;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use flyball::saved_text::{Fault, decode};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{TIME_UNIT, Task, TaskSet, units};

const VERSION: &str = "1";
const FILE_KEYS: &[&str] = &["version", "task"];
const TASK_KEYS: &[&str] = &[
    "name",
    "period",
    "frequency",
    "work",
    "deadline",
    "checkpoint",
];

/// The bare loop and the reports go through every task many times.
const MAX_TASKS: usize = 1_000;

/// Room for the most tasks, with comments, in UTF-16.
const MAX_BYTES: u64 = 4 << 20;

/// Reads the file. An error names it, the line and the cause.
pub fn read(path: &Path) -> Result<TaskSet, String> {
    let name = path.display();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {name}: {error}"))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!(
            "{name} is over the limit of {} MiB",
            MAX_BYTES >> 20
        ));
    }
    parse(&bytes).map_err(|fault| format!("{name}, {fault}"))
}

fn parse(bytes: &[u8]) -> Result<TaskSet, Fault> {
    Source(&decode(bytes)?).task_set()
}

type Value<'a> = Spanned<DeValue<'a>>;

struct Source<'a>(&'a str);

impl Source<'_> {
    fn fault(&self, span: Range<usize>, cause: impl Into<String>) -> Fault {
        Fault::after(&self.0.as_bytes()[..span.start.min(self.0.len())], cause)
    }

    fn task_set(&self) -> Result<TaskSet, Fault> {
        let file = DeTable::parse(self.0)
            .map_err(|error| self.syntax_fault(&error))?
            .into_inner();
        // Another version may have other keys, so it is checked first.
        let version = file.get("version");
        if let Some(found) = version.filter(|found| &self.0[found.span()] != VERSION) {
            let written = &self.0[found.span()];
            let cause = format!("version {written} is not supported; write `version = {VERSION}`");
            return Err(self.fault(found.span(), cause));
        }
        self.check_keys(&file, FILE_KEYS)?;
        if version.is_none() {
            let cause =
                format!("the version is missing; start the file with `version = {VERSION}`");
            return Err(self.fault(0..0, cause));
        }

        let list = file.get("task");
        let entries = list.and_then(|list| list.get_ref().as_array());
        let Some(entries) = entries.filter(|entries| !entries.is_empty()) else {
            let cause = "there are no tasks; start each with `[[task]]`";
            return Err(self.fault(list.map_or(0..0, Value::span), cause));
        };
        if let Some(extra) = entries.get(MAX_TASKS) {
            let cause = format!("{} tasks are over the limit of {MAX_TASKS}", entries.len());
            return Err(self.fault(extra.span(), cause));
        }
        let mut names = HashSet::new();
        let tasks = entries.iter().zip(1..).map(|(entry, number)| {
            let task = self.task(entry, number)?;
            if !names.insert(task.name.clone()) {
                let cause = format!("an earlier task is also named {:?}", task.name);
                return Err(self.fault(entry.span(), cause));
            }
            Ok(task)
        });
        tasks.collect::<Result<_, _>>().map(TaskSet::periodic)
    }

    fn syntax_fault(&self, error: &toml::de::Error) -> Fault {
        let mut fault = self.fault(error.span().unwrap_or(0..0), error.message());
        let line = self.0.lines().nth(fault.line - 1).unwrap_or_default();
        if line.contains('\u{a0}') {
            fault.cause += "; the line has a no-break space, which TOML allows only in quotes";
        } else if line
            .split_once('=')
            .is_some_and(|(_, value)| !value.contains(['"', '\'']))
        {
            fault.cause += "; a value with a unit goes in straight quotes, as in \"10 ms\"";
        }
        fault
    }

    fn task(&self, entry: &Value, number: usize) -> Result<Task, Fault> {
        let incomplete = |cause| self.fault(entry.span(), cause);
        let table = entry.get_ref().as_table();
        let table = table.ok_or_else(|| incomplete("start each task with `[[task]]`"))?;
        self.check_keys(table, TASK_KEYS)?;

        let name = match table.get("name") {
            None => format!("task {number}"),
            Some(value) => match value.get_ref().as_str() {
                Some(name) if !name.trim().is_empty() => name.to_owned(),
                _ => {
                    return Err(self.fault(value.span(), "name must be quoted text, and not blank"));
                }
            },
        };
        let period = self.quantity(table, "period", units::duration)?;
        let from_rate = self.quantity(table, "frequency", units::period_of_rate)?;
        let period = period.xor(from_rate).ok_or_else(|| {
            incomplete("a task needs either `period` or `frequency`, and not both")
        })?;
        let work = self.quantity(table, "work", units::work)?;
        let work = work.ok_or_else(|| incomplete("this task has no `work`"))?;
        let deadline = self
            .quantity(table, "deadline", units::duration)?
            .unwrap_or(period);
        let checkpoint = self
            .quantity(table, "checkpoint", units::work)?
            .unwrap_or(TIME_UNIT);

        if deadline > period {
            let cause =
                format!("the deadline of {deadline:?} is longer than the period of {period:?}");
            return Err(self.fault(table["deadline"].span(), cause));
        }
        if work > deadline {
            let cause = format!("the work of {work:?} is longer than the deadline of {deadline:?}");
            return Err(self.fault(table["work"].span(), cause));
        }
        Ok(Task {
            deadline,
            checkpoint,
            ..Task::new(name, period, work)
        })
    }

    fn quantity(
        &self,
        table: &DeTable,
        key: &str,
        parse: fn(&str) -> Result<Duration, String>,
    ) -> Result<Option<Duration>, Fault> {
        let parsed = table.get(key).map(|value| {
            // A bare number goes through too, to be told that it lacks a unit.
            let text = value.get_ref().as_str().unwrap_or(&self.0[value.span()]);
            parse(text).map_err(|cause| self.fault(value.span(), format!("{key} {cause}")))
        });
        parsed.transpose()
    }

    fn check_keys(&self, table: &DeTable, known: &[&str]) -> Result<(), Fault> {
        let unknown = table
            .keys()
            .filter(|key| !known.contains(&key.get_ref().as_ref()));
        match unknown.min_by_key(|key| key.span().start) {
            None => Ok(()),
            Some(key) => Err(self.fault(
                key.span(),
                format!(
                    "unknown key {:?}; the keys here are {}",
                    key.get_ref(),
                    known.join(", ")
                ),
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "version = 1\n\n[[task]]\nname = \"caméra\"\nfrequency = \"50 Hz\"\n\
        work = \"2 kwhet\"\ndeadline = \"10 ms\"\n\n[[task]]\nperiod = \"1 s\"\nwork = \"9 ms\"\n\
        checkpoint = \"1 ms\"\n";

    #[test]
    fn every_encoding_gives_the_same_set() {
        let ms = Duration::from_millis;
        let expected = TaskSet::periodic(vec![
            Task {
                deadline: ms(10),
                ..Task::new("caméra", ms(20), ms(5) / 2)
            },
            Task {
                checkpoint: ms(1),
                ..Task::new("task 2", ms(1000), ms(9))
            },
        ]);
        for mark in ["", "\u{feff}"] {
            for newline in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", CLEAN.replace('\n', newline));
                let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [little, big, text.into_bytes()] {
                    assert_eq!(parse(&bytes).as_ref(), Ok(&expected));
                }
            }
        }
    }

    #[test]
    fn each_fault_has_its_line_and_cause() {
        for (from, to, line, cause) in [
            ("version = 1", "", 1, "version is missing"),
            (
                "version = 1",
                "\nversion = 2\nnew = 1",
                2,
                "version 2 is not supported",
            ),
            ("deadline", "dedline", 7, "unknown key \"dedline\""),
            ("[[task]]", "[[tasks]]", 3, "unknown key \"tasks\""),
            ("\"9 ms\"", "9", 11, "work \"9\" has no unit"),
            ("\"9 ms\"", "9 ms", 11, "quotes"),
            ("period = ", "period =\u{a0}", 10, "no-break space"),
            ("9 ms", "0 ms", 11, "greater than zero"),
            ("50 Hz", "-50 Hz", 5, "greater than zero"),
            ("9 ms", "2 s", 11, "longer than the deadline"),
            ("10 ms", "30 ms", 7, "longer than the period"),
            ("work = \"9 ms\"", "", 9, "no `work`"),
            ("deadline", "period", 3, "not both"),
            ("caméra", "task 2", 9, "also named"),
            ("caméra", " ", 4, "blank"),
            (CLEAN, "version = 1", 1, "no tasks"),
        ] {
            let fault = parse(CLEAN.replace(from, to).as_bytes()).unwrap_err();
            assert!(
                fault.line == line && fault.cause.contains(cause),
                "{to}: {fault}"
            );
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused() {
        let latin_1: Vec<u8> = CLEAN.chars().map(|c| c as u8).collect();
        let fault = parse(&latin_1).unwrap_err();
        assert!(fault.line == 4 && fault.cause.contains("UTF-8"), "{fault}");
    }

    #[test]
    fn too_many_tasks_are_refused_with_the_limit() {
        let task = "[[task]]\nperiod = \"1 s\"\nwork = \"1 us\"\n";
        let text = format!("version = 1\n{}", task.repeat(MAX_TASKS + 1));
        assert!(
            parse(text.as_bytes())
                .unwrap_err()
                .cause
                .contains("limit of 1000")
        );
    }
}
