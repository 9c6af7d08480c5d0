//! Groups inside groups.

use flyball::time::{self, Instant};
use flyball::{Group, Handle, Periodic, PeriodicError, spawn};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::preemption::{self, endless};
use crate::support::*;

fn top(weight: u32) -> Group {
    Group::builder("top").weight(weight).build()
}

fn inside(parent: &Group, weight: u32) -> Group {
    Group::builder("child")
        .parent(parent)
        .weight(weight)
        .build()
}

/// Four leaves, at three different levels, and what each is due.
fn three_levels(root: Option<&Group>) -> ([Group; 4], [f64; 4]) {
    let [a, b] = [3, 1].map(|weight| root.map_or_else(|| top(weight), |it| inside(it, weight)));
    let batch = inside(&a, 1);
    let leaves = [inside(&a, 2), inside(&batch, 4), inside(&batch, 1), b];
    (leaves, [0.5, 0.2, 0.05, 0.25])
}

#[test]
fn a_weight_divides_the_parents_share_whatever_the_tasks() {
    run(async {
        let (usages, (leaves, due)) = (usages::<4>(), three_levels(None));
        let loads = [(1, us(10)), (7, ms(5)), (100, us(200)), (3, us(700))];
        for ((leaf, usage), (tasks, poll)) in leaves.iter().zip(&usages).zip(loads) {
            (0..tasks).for_each(|_| _ = leaf.spawn(usage.hog(poll)));
        }
        assert_near(&shares(&usages, ms(2000)).await, &due, 0.004);
    });
}

#[test]
fn shares_hold_at_every_level_among_polls_that_never_return() {
    preemption::run(async {
        let (usages, (leaves, due)) = (usages::<4>(), three_levels(None));
        for ((leaf, usage), tasks) in leaves.iter().zip(&usages).zip([1, 2, 3, 1]) {
            (0..tasks).for_each(|_| _ = leaf.spawn(endless(usage)));
        }
        time::sleep(ms(100)).await;
        assert_near(&shares(&usages, ms(500)).await, &due, 0.01);
    });
}

#[test]
fn what_a_child_leaves_goes_to_its_siblings_first() {
    run(async {
        let (usages, tenant) = (usages::<4>(), top(1));
        let usage = usages[0].clone();
        inside(&tenant, 9).spawn(async move {
            let mut ticks = time::interval(ms(2));
            loop {
                ticks.tick().await;
                usage.consume(us(200));
            }
        });
        let capped = inside(&tenant, 9);
        capped.set_limit(0.05);
        capped.spawn(usages[1].hog(us(50)));
        inside(&tenant, 1).spawn(usages[2].hog(us(50)));
        top(1).spawn(usages[3].hog(us(50)));
        let due = [0.1, 0.05, 0.35, 0.5];
        assert_near(&shares(&usages, ms(2000)).await, &due, 0.003);
    });
}

#[test]
fn a_parents_own_tasks_count_as_a_child_of_weight_one_from_its_first_child_on() {
    for is_default in [false, true] {
        run(async {
            let usages = usages::<3>();
            let parent = if is_default { Group::current() } else { top(1) };
            parent.set_weight(4);
            parent.spawn(usages[0].hog(us(50)));
            top(1).spawn(usages[2].hog(us(50)));
            assert_near(&shares(&usages, ms(500)).await, &[0.8, 0.0, 0.2], 0.005);
            inside(&parent, 3).spawn(usages[1].hog(us(50)));
            assert_near(&shares(&usages, ms(1000)).await, &[0.2, 0.6, 0.2], 0.005);
        });
    }
}

#[test]
fn a_limit_binds_the_whole_subtree_and_is_divided_by_weight() {
    for polls in [[us(50); 4], [us(20), ms(5), ms(1), ms(3)]] {
        run(async {
            let (usages, root) = (usages::<4>(), top(1));
            root.set_limit(0.4);
            let (leaves, due) = three_levels(Some(&root));
            for ((leaf, usage), poll) in leaves.iter().zip(&usages).zip(polls) {
                leaf.spawn(usage.hog(poll));
            }
            time::sleep(ms(200)).await;
            let shares = shares(&usages, ms(5000)).await;
            assert_near(&[shares.iter().sum()], &[0.4], 0.003);
            assert_near(&shares, &due.map(|part| part * 0.4), 0.003);
            root.set_limit(None);
            assert_near(&crate::support::shares(&usages, ms(2000)).await, &due, 0.01);
        });
    }
}

#[test]
fn a_parents_limit_stops_polls_that_never_return() {
    preemption::run(async {
        let (usages, tenant) = (usages::<2>(), top(1));
        tenant.set_limit(0.2);
        inside(&tenant, 3).spawn(endless(&usages[0]));
        inside(&tenant, 1).spawn(endless(&usages[1]));
        time::sleep(ms(100)).await;
        assert_near(&shares(&usages, ms(1000)).await, &[0.15, 0.05], 0.003);
    });
}

#[test]
fn a_light_child_stays_quick_while_its_sibling_spends_the_limit() {
    let worst = run(async {
        let tenant = top(1);
        tenant.set_limit(0.1);
        inside(&tenant, 1).spawn(Usage::default().hog(us(500)));
        time::sleep(ms(100)).await;
        let light = inside(&tenant, 1).spawn(async {
            let mut worst = us(0);
            for _ in 0..100 {
                let due = Instant::now() + ms(13);
                time::sleep_until(due).await;
                worst = worst.max(due.elapsed());
                time::consume(us(300));
            }
            worst
        });
        light.await.unwrap()
    });
    assert!(worst <= us(500), "{worst:?}");
}

#[test]
fn reservations_are_admitted_against_the_limits_above() {
    run(async {
        let tenant = Group::builder("tenant").limit(0.5).build();
        let (a, b) = (inside(&tenant, 1), inside(&inside(&tenant, 1), 1));
        let reserve = async |group: &Group, work| {
            let periodic = Periodic::new(ms(8)).work(ms(work));
            let admit = async { periodic.spawn(|_| std::future::pending::<()>()) };
            group.spawn(admit).await.unwrap()
        };
        let first = reserve(&a, 3).await.unwrap();
        let refusal = PeriodicError::OverLimit {
            group: "tenant".into(),
            needed: 0.25,
            free: 0.125,
        };
        assert_eq!(reserve(&b, 2).await.unwrap_err(), refusal);
        reserve(&b, 1).await.unwrap();
        first.abort();
        first.await.unwrap_err();
        reserve(&b, 3).await.unwrap();
    });
}

#[test]
#[should_panic = "would be at level 9 inside \"child\", but groups nest at most 8 deep"]
fn a_ninth_level_is_refused() {
    let eighth = (1..8).fold(top(1), |parent, _| inside(&parent, 1));
    assert_eq!(run(async { eighth.spawn(async { 1 }).await }).unwrap(), 1);
    inside(&eighth, 1);
}

#[test]
fn a_snapshot_has_the_tree_with_its_sums() {
    run(async {
        let (usage, (leaves, _)) = (Usage::default(), three_levels(None));
        leaves.iter().for_each(|it| _ = it.spawn(usage.hog(us(50))));
        leaves[0].parent().unwrap().set_limit(0.6);
        time::sleep(ms(2000)).await;
        let groups = Handle::current().snapshot().groups;
        let [_, a, b, batch, quick, first, second] = &groups[..] else {
            panic!("{groups:?}");
        };
        let parents = [a, b, batch, quick, first, second].map(|it| it.parent);
        let (in_a, in_batch) = (Some(a.id), Some(batch.id));
        assert_eq!(parents, [None, None, in_a, in_a, in_batch, in_batch]);
        assert_eq!((a.tasks, a.polls.count, b.subtree), (0, 0, None));
        let sums = [a, b, batch, quick, first, second].map(|it| it.with_descendants());
        assert_eq!(sums.map(|it| it.tasks), [3, 1, 2, 1, 1, 1]);
        let due = [0.6, 0.4, 0.2, 0.4, 0.16, 0.04];
        assert_near(&sums.map(|it| it.set_point.unwrap()), &due, 1e-9);
        assert_near(&sums.map(|it| it.share), &due, 0.005);
        assert_near(&[a.limited_time.as_secs_f64()], &[1.2], 0.01);
    });
}

#[test]
fn groups_that_have_gone_are_forgotten_and_stay_in_their_parents_sums() {
    run(async {
        let tenant = top(1);
        for _ in 0..500 {
            let job = inside(&inside(&tenant, 1), 1).spawn(async { time::consume(us(10)) });
            job.await.unwrap();
        }
        spawn(async {}).await.unwrap();
        let groups = Handle::current().snapshot().groups;
        assert!(groups.len() < 80, "{}", groups.len());
        assert_eq!(groups[1].subtree.unwrap().polls.time, ms(5));
    });
}

proptest! {
    #![proptest_config(Config { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// Each group has a weight, some tasks with one length of poll, and perhaps an earlier parent.
    #[test]
    fn shares_follow_weights_in_any_tree(
        tree in prop::collection::vec((1..10_u32, 1..4_usize, 50..5000_u64, 0..8_usize), 2..8),
    ) {
        let parent = |index: usize| Some(tree[index].3).filter(|&parent| parent < index);
        let members = |of| (0..tree.len()).filter(move |&it| parent(it) == of);
        let weight_in = |of| f64::from(members(of).map(|it| tree[it].0).sum::<u32>() + u32::from(of.is_some()));
        run(async {
            let (mut groups, mut usages, mut whole, mut due) = (Vec::<Group>::new(), Vec::new(), Vec::<f64>::new(), Vec::new());
            for (index, &(weight, tasks, poll, _)) in tree.iter().enumerate() {
                groups.push(parent(index).map_or_else(|| top(weight), |it| inside(&groups[it], weight)));
                usages.push(Usage::default());
                (0..tasks).for_each(|_| _ = groups[index].spawn(usages[index].hog(us(poll))));
                whole.push(parent(index).map_or(1.0, |it| whole[it]) * f64::from(weight) / weight_in(parent(index)));
                due.push(whole[index] / weight_in(Some(index)));
            }
            assert_near(&shares(&usages, ms(2000)).await, &due, 0.01);
        });
    }
}
