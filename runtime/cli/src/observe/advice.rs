//! What to do about a profile: a rule for its worst offender, if that would spare the light work.

use std::cmp::Reverse;
use std::time::Duration;

use toml_edit::Value;

use super::reading::{Nanos, Polls, Reading, Source};

/// The least limit that is suggested, in cores, and the step between them.
pub const LIMIT_STEP: f64 = 0.01;

/// A poll that computes for this long is one that `long = true` takes.
const LONG_POLL: Nanos = 300_000;

/// Long polls are worth a rule if they have had one part in this many of all poll time.
const NOTABLE: Nanos = 10;

/// A source with more short polls than this for each second serves light work too.
const LIGHT_POLLS_A_SECOND: f64 = 10.0;

/// What a rule would take from a source.
struct Offence<'a> {
    source: &'a Source<'a>,
    time: Nanos,
    is_only_long_polls: bool,
}

/// There is none if no spawned task had any time. A `block_on` cannot be put in a group.
pub fn rule_for_worst(reading: &Reading) -> Option<String> {
    let mut sources = reading.sources();
    sources.retain(|it| it.future.is_some());
    let total: Nanos = sources.iter().map(|it| it.sum.polls.time).sum();
    let offences = sources.iter().filter_map(|it| offence(it, reading));
    let worst = offences.min_by_key(|it| Reverse(it.time));
    let Some(worst) = worst.filter(|it| it.time > 0 && it.time * NOTABLE >= total) else {
        let cause = "The time goes to short polls of many tasks, which a cap would only slow.";
        return (total > 0).then(|| format!("No rule is suggested. {cause}"));
    };
    let future = worst.source.future?.as_str();
    let (key, pattern) = pattern_for(worst.source, future, &sources);
    let mut patterns = reading.patterns.iter();
    if let Some(known) = patterns.find(|it| it.key == key && it.pattern.as_str() == pattern) {
        let group = &known.group;
        return Some(format!(
            "The busiest task has a rule. To slow it, lower the limit of group \"{group}\"."
        ));
    }
    let cores = worst.time as f64 / reading.uptime.max(1) as f64;
    let limit = (cores / 2.0).max(LIMIT_STEP);
    let (subject, long) = match worst.is_only_long_polls {
        true => (
            "the long polls of the busiest tasks, and spare their short ones",
            "long = true\n",
        ),
        false => ("the busiest task", ""),
    };
    Some(format!(
        "To cap {subject}, {}\n\n[[group]]\nname = {}\n{long}\
         limit = {limit:.2}  # cores; it used {cores:.2}\n{key} = [{}]",
        opening(reading),
        Value::from(free_name(future, reading)),
        Value::from(pattern),
    ))
}

/// There is none if every rule for the source would fall on light work.
fn offence<'a>(source: &'a Source<'a>, reading: &Reading) -> Option<Offence<'a>> {
    let (all, long) = (source.sum.polls, long_polls_of(source, reading));
    let offence = |time, is_only_long_polls| Offence {
        source,
        time,
        is_only_long_polls,
    };
    let seconds = Duration::from_nanos(reading.uptime).as_secs_f64();
    let short_polls = all.count.saturating_sub(long.map_or(0, |long| long.count));
    let serves_light_work = short_polls as f64 > LIGHT_POLLS_A_SECOND * seconds.max(1.0);
    match long {
        _ if !serves_light_work => Some(offence(all.time, false)),
        // A lone task that mostly has short polls is a background job.
        _ if source.sum.tasks == 1 && long.is_none_or(|long| 2 * long.time < all.time) => {
            Some(offence(all.time, false))
        }
        Some(long) => Some(offence(long.time, true)),
        None => (all.time / all.count >= LONG_POLL).then(|| offence(all.time, false)),
    }
}

/// `None` if the program is too old to tell.
fn long_polls_of(source: &Source, reading: &Reading) -> Option<Polls> {
    let is_its = |location, future| (location, Some(future)) == (source.location, source.future);
    let on_workers = reading.long_polls.as_ref()?.iter();
    let on_workers = on_workers.filter(|it| is_its(&it.location, &it.future));
    let local = (reading.long_local_polls.iter()).filter(|it| &it.location == source.location);
    let parts = (on_workers.map(|it| it.polls)).chain(local.map(|it| it.polls));
    Some(parts.fold(Polls::default(), |sum, part| Polls {
        count: sum.count + part.count,
        time: (sum.time + part.time).min(source.sum.polls.time),
        longest: sum.longest.max(part.longest),
    }))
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

    /// For a second in which 50 connections have had a core, in so many polls, of which some were long.
    fn advice_for_connections(count: u64, long: Option<(u64, u64)>) -> String {
        const MILLISECOND: u64 = 1_000_000;
        let polls = |count, time| json!({"count": count, "time": time * MILLISECOND, "longest": 1});
        let sum =
            json!({"future": "web::serve", "tasks": 50, "live": 50, "polls": polls(count, 1000)});
        let mut location = sum.clone();
        (location["location"], location["futures"]) = (json!("a:1"), json!([sum]));
        let long = long.map(|(count, time)| {
            [json!({"location": "a:1", "future": "web::serve", "polls": polls(count, time)})]
        });
        let reading = json!({"pid": 7, "program": "app", "uptime": 1000 * MILLISECOND,
            "runtimes": [], "stalls": [], "locations": [location], "long_polls": long});
        rule_for_worst(&serde_json::from_value(reading).unwrap()).unwrap()
    }

    #[test]
    fn a_rule_is_suggested_only_for_what_is_not_light() {
        let mixed = advice_for_connections(5000, Some((160, 800)));
        assert!(mixed.contains("\nlong = true\nlimit = 0.40 "), "{mixed}");
        for long in [Some((200, 1000)), None] {
            let heavy = advice_for_connections(200, long);
            assert!(heavy.contains("\"serve\"\nlimit = 0.50 "), "{heavy}");
        }
        for long in [Some((10, 20)), None] {
            let light = advice_for_connections(50_000, long);
            assert!(light.starts_with("No rule is suggested"), "{light}");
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
