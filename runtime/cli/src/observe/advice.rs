//! What to do about a profile: a rule for its worst offender.

use toml_edit::Value;

use super::reading::{Reading, Source};

/// The least limit that is suggested, in cores, and the step between them.
pub const LIMIT_STEP: f64 = 0.01;

/// There is none if no spawned task had any time. A `block_on` cannot be put in a group.
pub fn rule_for_worst(reading: &Reading) -> Option<String> {
    let sources = reading.sources();
    let worst = sources.iter().find(|it| it.future.is_some())?;
    let future = worst.future?.as_str();
    let (key, pattern) = pattern_for(worst, future, &sources);
    let mut patterns = reading.patterns.iter();
    if let Some(known) = patterns.find(|it| it.key == key && it.pattern.as_str() == pattern) {
        let group = &known.group;
        return Some(format!(
            "The busiest task has a rule. To slow it, lower the limit of group \"{group}\"."
        ));
    }
    let cores = worst.sum.polls.time as f64 / reading.uptime.max(1) as f64;
    let limit = (cores / 2.0).max(LIMIT_STEP);
    let opening = opening(reading);
    (worst.sum.polls.time > 0).then(|| {
        format!(
            "To cap the busiest task, {opening}\n\n[[group]]\nname = {}\n\
             limit = {limit:.2}  # cores; it used {cores:.2}\n{key} = [{}]",
            Value::from(free_name(future, reading)),
            Value::from(pattern),
        )
    })
}

/// Says where a rule goes.
pub fn opening(reading: &Reading) -> &'static str {
    if reading.patterns.is_empty() {
        "save this as rules.toml and run with `--rules rules.toml`:\n\nversion = 1"
    } else {
        "add this to the rules file:"
    }
}

/// A type outlives edits to the source, and a line does not. But the `async` blocks of one
/// function share a name, and so do all boxed futures.
fn pattern_for(worst: &Source, future: &str, all: &[Source]) -> (&'static str, String) {
    let is_shared = |test: &dyn Fn(&Source) -> bool| all.iter().filter(|it| test(it)).count() > 1;
    let has_future = |it: &Source| it.future.is_some_and(|it| it.as_str().contains(future));
    let is_vague = future.starts_with("dyn ") || is_shared(&has_future);
    if is_vague && !is_shared(&|it| it.location == worst.location) {
        ("spawned_at", worst.location.short_path().to_owned())
    } else {
        ("future", future.replace('…', "*"))
    }
}

/// The last word of the future's name, unless a group has it already.
pub fn free_name(future: &str, reading: &Reading) -> String {
    let mut words = future.rsplit(|it: char| !it.is_alphanumeric() && it != '_');
    let word = words.find(|it| !it.is_empty() && !future.starts_with("dyn "));
    let mut name = word.unwrap_or("busiest").to_owned();
    while name == "default" || reading.patterns.iter().any(|it| it.group.as_str() == name) {
        name.push('_');
    }
    name
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The first source has had all of a core.
    fn advice(sources: &[(&str, &str)], known: &[&str]) -> String {
        let location = |(index, (location, future)): (usize, &(&str, &str))| {
            let polls = json!({"count": 1, "time": 100 - index, "longest": 1});
            let future = json!({"future": future, "tasks": 1, "live": 0, "polls": polls});
            json!({"location": location, "tasks": 1, "live": 0, "polls": polls, "futures": [future]})
        };
        let pattern =
            |it| json!({"group": "job", "key": "future", "pattern": it, "has_matched": true});
        let reading = json!({"pid": 7, "program": "app", "uptime": 100, "runtimes": [], "stalls": [],
            "locations": Vec::from_iter(sources.iter().enumerate().map(location)),
            "patterns": Vec::from_iter(known.iter().map(pattern))});
        rule_for_worst(&serde_json::from_value(reading).unwrap()).unwrap()
    }

    #[test]
    fn the_pattern_tells_the_worst_from_the_others() {
        for (sources, expected) in [
            (
                [("a:1", "s::job"), ("a:1", "s::b")],
                "future = [\"s::job\"]",
            ),
            ([("a:1", "s::main"), ("a:2", "s::main")], "at = [\"a:1\"]"),
            ([("a:1", "dyn F"), ("a:2", "s::b")], "at = [\"a:1\"]"),
            ([("a:1", "h::C<…>"), ("a:2", "s::b")], "[\"h::C<*>\"]"),
        ] {
            let advice = advice(&sources, &[]);
            assert!(advice.ends_with(expected), "{advice}");
            assert!(advice.contains("limit = 0.50 "), "{advice}");
        }
    }

    #[test]
    fn it_fits_the_rules_that_there_are() {
        let sources = [("a:1", "s::job")];
        assert!(advice(&sources, &["s::job"]).ends_with("group \"job\"."));
        let addition = advice(&sources, &["other"]);
        assert!(addition.contains("name = \"job_\"") && !addition.contains("version"));
    }
}
