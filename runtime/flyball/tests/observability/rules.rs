//! The rules file. An edit is waited for, so no test depends on the machine's speed.

use std::path::PathBuf;
use std::time::Instant;
use std::{fs, io, thread};

use flyball::snapshot::Snapshot;
use flyball::{Builder, Group, Runtime, spawn, time};

use crate::support::{PATIENCE, group, hog, ms, named, task};

pub struct RulesFile(pub PathBuf);

impl RulesFile {
    pub fn new(name: &str, groups: &str) -> Self {
        let name = format!("rules-{name}-{}.toml", std::process::id());
        let file = Self(PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name));
        file.write(groups);
        file
    }

    pub fn write(&self, groups: &str) {
        fs::write(&self.0, format!("version = 1\ngroup = [{groups}]")).unwrap();
    }

    pub fn paused(&self) -> io::Result<Runtime> {
        let mut builder = Builder::new_current_thread();
        builder.start_paused(true).rules(&self.0).build()
    }
}

impl Drop for RulesFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

pub fn wait_for(runtime: &Runtime, condition: impl Fn(&Snapshot) -> bool) -> Snapshot {
    let start = Instant::now();
    loop {
        let snapshot = runtime.handle().snapshot();
        if condition(&snapshot) {
            return snapshot;
        }
        assert!(start.elapsed() < PATIENCE, "{snapshot:#?}");
        thread::sleep(ms(10));
    }
}

fn fault(snapshot: &Snapshot) -> Option<&str> {
    snapshot.rules.as_ref().unwrap().fault.as_deref()
}

fn unmatched(snapshot: &Snapshot) -> Vec<&str> {
    let patterns = snapshot.rules.as_ref().unwrap().patterns.iter();
    Vec::from_iter(patterns.filter(|it| !it.has_matched).map(|it| &*it.pattern))
}

async fn own_group() -> String {
    Group::current().name().to_owned()
}

mod jobs {
    pub async fn small() -> String {
        super::own_group().await
    }

    pub async fn boxed_by_the_runtime() -> String {
        let ballast = [0_u8; 20_000];
        flyball::yield_now().await;
        std::hint::black_box(&ballast);
        super::own_group().await
    }

    pub async fn parent_of<F: Future<Output = String> + Send + 'static>(
        child: fn() -> F,
    ) -> String {
        flyball::spawn(child()).await.unwrap()
    }
}

#[test]
fn a_task_joins_the_first_group_that_matches_unless_code_chose_one() {
    let (line, from_line) = (line!(), || spawn(own_group()));
    let groups = format!(
        "{{name = 'default', task = 'exempt'}},
         {{name = 'named', task = ['compaction-*', 'absent']}},
         {{name = 'line', spawned_at = 'observability/*.rs:{line}'}},
         {{name = 'jobs', future = 'observability::rules::jobs::*'}},
         {{name = 'shadowed', future = '*::small', task = 'late'}}"
    );
    let file = RulesFile::new("membership", &groups);
    let mut multi_thread = Builder::new_multi_thread();
    multi_thread.worker_threads(2);
    for mut builder in [Builder::new_current_thread(), multi_thread] {
        let runtime = builder.rules(&file.0).build().unwrap();
        let (_entered, chosen) = (runtime.enter(), Group::builder("chosen").build());
        let named_child = || async { named("compaction-2").spawn(own_group()).await.unwrap() };
        let tasks = [
            (spawn(own_group()), "default"),
            (spawn(jobs::small()), "jobs"),
            (spawn(jobs::boxed_by_the_runtime()), "jobs"),
            (from_line(), "line"),
            (named("compaction-1").spawn(jobs::small()), "named"),
            (named("late").spawn(jobs::small()), "jobs"),
            (named("exempt").spawn(jobs::small()), "default"),
            (spawn(jobs::parent_of(own_group)), "jobs"),
            (spawn(jobs::parent_of(named_child)), "named"),
            (chosen.spawn(jobs::small()), "chosen"),
            (chosen.spawn(jobs::parent_of(jobs::small)), "chosen"),
        ];
        for (index, (task, expected)) in tasks.into_iter().enumerate() {
            assert_eq!(runtime.block_on(task).unwrap(), expected, "task {index}");
        }
        let snapshot = runtime.handle().snapshot();
        assert_eq!(unmatched(&snapshot), ["absent", "*::small", "late"]);
    }
}

#[test]
fn a_local_runtimes_tasks_follow_the_rules() {
    let file = RulesFile::new("local", "{name = 'jobs', future = '*::small'}");
    let mut builder = Builder::new_current_thread();
    let runtime = builder
        .rules(&file.0)
        .build_local(Default::default())
        .unwrap();
    let task = runtime.spawn_local(jobs::small());
    assert_eq!(runtime.block_on(task).unwrap(), "jobs");
}

/// Runs the runtime until the tasks with these names are in these groups.
fn wait_for_groups(runtime: &Runtime, expected: &[(&str, &str)]) {
    wait_for(runtime, |snapshot| {
        runtime.block_on(async { time::sleep(ms(5)).await });
        expected.iter().all(|&(name, group_name)| {
            let mut groups = snapshot.groups.iter();
            groups.any(|group| group.id == task(snapshot, name).group && group.name == group_name)
        })
    });
}

#[test]
fn edits_change_running_tasks_shares_and_a_bad_one_changes_nothing() {
    let file = RulesFile::new("edits", "{name = 'slow', limit = 0.2, task = 'a'}");
    let runtime = file.paused().unwrap();
    named("a").spawn_on(hog(), runtime.handle());
    named("b").spawn_on(hog(), runtime.handle());
    let percent = || {
        let earlier = runtime.handle().snapshot();
        runtime.block_on(async { time::sleep(ms(10_000)).await });
        let snapshot = runtime.handle().snapshot().since(&earlier);
        (group(&snapshot, "slow").share * 100.0).round()
    };
    let group_of = |name| runtime.block_on(named(name).spawn_on(own_group(), runtime.handle()));
    assert_eq!(percent(), 20.0);

    file.write("{name = 'slow', weight = 3, task = ['a', 'c']}, {name = 'default', weight = 7}");
    let snapshot = wait_for(&runtime, |it| !unmatched(it).is_empty());
    assert_eq!(unmatched(&snapshot), ["c"]);
    assert_eq!(percent(), 30.0);
    assert_eq!(group_of("c").unwrap(), "slow");

    file.write("{name = 'slow', weight = 0, task = 'a'}");
    let snapshot = wait_for(&runtime, |it| fault(it).is_some());
    assert!(fault(&snapshot).unwrap().contains("line 2: `weight`"));
    fs::remove_file(&file.0).unwrap();
    wait_for(&runtime, |it| fault(it).unwrap().contains("cannot read"));
    assert_eq!(percent(), 30.0);

    file.write("");
    wait_for_groups(&runtime, &[("a", "default")]);
    assert_eq!(group_of("a").unwrap(), "default");
    file.write("{name = 'slow', limit = 0.1, task = 'b'}");
    wait_for_groups(&runtime, &[("a", "default"), ("b", "slow")]);
    assert_eq!(percent(), 10.0);
}

#[test]
fn an_edit_moves_tasks_that_sleep_wait_or_are_held_back_unless_code_chose_their_group() {
    async fn ticker() {
        loop {
            time::sleep(ms(1)).await;
        }
    }
    let before =
        "{name = 'family', task = 'parent'}, {name = 'tight', limit = 1e-6, task = 'held'}";
    let file = RulesFile::new("moves", before);
    let mut multi_thread = Builder::new_multi_thread();
    multi_thread.worker_threads(2);
    for mut builder in [Builder::new_current_thread(), multi_thread] {
        file.write(before);
        let runtime = builder.rules(&file.0).build().unwrap();
        let (_entered, own) = (runtime.enter(), Group::builder("own").build());
        named("sleeper").spawn(ticker());
        named("held").spawn(async {
            loop {
                flyball::yield_now().await;
            }
        });
        named("own").group(&own).spawn(ticker());
        named("chosen").group(&Group::current()).spawn(ticker());
        let parent = named("parent").spawn(async { _ = named("child").spawn(ticker()) });
        runtime.block_on(parent).unwrap();
        let at_first = [
            ("sleeper", "default"),
            ("held", "tight"),
            ("child", "family"),
        ];
        wait_for_groups(&runtime, &at_first);

        file.write(&format!("{{name = 'all', task = '*'}}, {before}"));
        let moved = [("sleeper", "all"), ("held", "all"), ("child", "all")];
        wait_for_groups(&runtime, &moved);
        wait_for_groups(&runtime, &[("own", "own"), ("chosen", "default")]);
        file.write(before);
        wait_for_groups(&runtime, &at_first);
    }
}

#[test]
fn groups_nest_by_their_parent_key_and_an_edit_can_move_one() {
    let tree = |parent_of_b: &str| {
        format!(
            "{{name = 'a', parent = 'acme', weight = 3, task = 'a'}},
             {{name = 'b', parent = '{parent_of_b}', task = 'b'}},
             {{name = 'acme/flat', task = 'flat'}}, {{name = 'acme', weight = 4}}"
        )
    };
    let file = RulesFile::new("nested", &tree("acme"));
    let runtime = file.paused().unwrap();
    for name in ["a", "b", "flat"] {
        named(name).spawn_on(hog(), runtime.handle());
    }
    let percents = || {
        let earlier = runtime.handle().snapshot();
        runtime.block_on(async { time::sleep(ms(3000)).await });
        let snapshot = runtime.handle().snapshot().since(&earlier);
        ["a", "b", "flat"].map(|name| (task(&snapshot, name).share * 100.0).round())
    };
    assert_eq!(percents(), [60.0, 20.0, 20.0]);

    for (parent, cause) in [("b", "line 3: the parents form a cycle"), ("c", "missing")] {
        file.write(&tree(parent));
        wait_for(&runtime, |it| {
            fault(it).is_some_and(|it| it.contains(cause))
        });
    }
    assert_eq!(percents(), [60.0, 20.0, 20.0]);

    let before = group(&runtime.handle().snapshot(), "b").id;
    file.write(&tree("acme/flat"));
    wait_for(&runtime, |snapshot| {
        runtime.block_on(async { time::sleep(ms(5)).await });
        task(snapshot, "b").group != before
    });
    assert_eq!(percents(), [80.0, 10.0, 10.0]);
}

#[test]
fn a_new_pattern_counts_as_matched_by_a_task_that_never_wakes() {
    let file = RulesFile::new("asleep", "");
    let runtime = file.paused().unwrap();
    named("idle").spawn_on(std::future::pending::<()>(), runtime.handle());
    runtime.block_on(flyball::yield_now());
    file.write("{name = 'a', task = ['idle', 'absent']}");
    wait_for(&runtime, |snapshot| unmatched(snapshot) == ["absent"]);
}

#[test]
fn a_bad_file_fails_the_build_with_its_name_line_and_cause() {
    let file = RulesFile::new("bad", "{name = 'a', limit = 0, task = 'a'}");
    let assert_refused = |kind, cause: &str| {
        let error = file.paused().unwrap_err();
        let text = error.to_string();
        assert_eq!(error.kind(), kind);
        assert!(
            text.contains(file.0.to_str().unwrap()) && text.contains(cause),
            "{text}"
        );
    };
    assert_refused(io::ErrorKind::InvalidInput, "line 2: `limit`");
    file.write(&" ".repeat(1 << 20));
    assert_refused(io::ErrorKind::InvalidInput, "limit of 1 MiB");
    fs::remove_file(&file.0).unwrap();
    assert_refused(io::ErrorKind::NotFound, "cannot read");
    fs::create_dir(&file.0).unwrap();
    assert_refused(io::ErrorKind::InvalidInput, "not a regular file");
    fs::remove_dir(&file.0).unwrap();
}

#[test]
fn a_spawn_helpers_tasks_are_told_apart_by_their_futures() {
    fn helper(runtime: &Runtime, future: impl Future<Output = String> + Send + 'static) {
        runtime.block_on(runtime.spawn(future)).unwrap();
    }
    let runtime = crate::support::paused();
    helper(&runtime, jobs::small());
    helper(&runtime, jobs::boxed_by_the_runtime());
    helper(&runtime, jobs::small());
    let mut sums = runtime.handle().snapshot().by_location();
    sums.retain(|sum| !sum.futures.is_empty());
    let futures = sums.iter().flat_map(|sum| &sum.futures);
    assert_eq!((sums.len(), sums[0].tasks), (1, 3));
    assert_eq!(
        Vec::from_iter(futures.map(|it| (&*it.future, it.tasks))),
        [
            (
                "observability::rules::jobs::boxed_by_the_runtime::{{closure}}",
                1
            ),
            ("observability::rules::jobs::small::{{closure}}", 2)
        ]
    );
}

#[test]
fn rules_reach_local_tasks_that_are_older_than_the_runtime_or_the_edit() {
    let file = RulesFile::new("local", "{ name = 'first', task = 'local-*' }");
    let set = flyball::task::LocalSet::new();
    let entered = set.enter();
    named("local-hog").spawn_local(hog());
    named("local-sleeper").spawn_local(async {
        loop {
            time::sleep(ms(10)).await;
        }
    });
    drop(entered);
    let runtime = file.paused().unwrap();
    let run = || set.block_on(&runtime, async { time::sleep(ms(100)).await });
    run();
    assert_eq!(group(&runtime.handle().snapshot(), "first").tasks, 2);

    file.write("{ name = 'second', task = 'local-*' }");
    wait_for(&runtime, |snapshot| {
        run();
        (snapshot.groups.iter()).any(|group| group.name == "second" && group.tasks == 2)
    });
}
