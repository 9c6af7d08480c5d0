//! Work that is handed to new tasks gets no more time than as many lasting tasks would.

use std::time::Duration;

use flyball::{JoinSet, spawn, time};
use futures::channel::oneshot;

use crate::support::*;

type Load = fn(tasks: usize, poll: Duration, Usage);

fn one_helper_after_another(tasks: usize, poll: Duration, usage: Usage) {
    for usage in vec![usage; tasks] {
        spawn(async move {
            for usage in std::iter::repeat(usage) {
                spawn(async move { usage.consume(poll) }).await.unwrap();
            }
        });
    }
}

fn batches(tasks: usize, poll: Duration, usage: Usage) {
    spawn(async move {
        loop {
            let helper = |usage: Usage| async move { usage.consume(poll) };
            let batch = vec![usage.clone(); tasks].into_iter().map(helper);
            JoinSet::from_iter(batch).join_all().await;
        }
    });
}

fn helpers_that_linger(tasks: usize, poll: Duration, usage: Usage) {
    for usage in vec![usage; tasks] {
        spawn(async move {
            for usage in std::iter::repeat(usage) {
                let (answer, answered) = oneshot::channel();
                spawn(async move {
                    usage.consume(poll);
                    answer.send(()).unwrap();
                    std::future::pending::<()>().await;
                });
                answered.await.unwrap();
            }
        });
    }
}

#[test]
fn new_tasks_win_no_share_from_as_many_lasting_ones() {
    for load in [
        one_helper_after_another as Load,
        batches,
        helpers_that_linger,
    ] {
        let share = |(tasks, poll)| {
            run(async {
                let usages = usages::<2>();
                load(tasks, poll, usages[0].clone());
                (0..tasks).for_each(|_| _ = spawn(usages[1].hog(us(200))));
                time::sleep(poll * 1000).await;
                shares(&usages, poll * 8000).await[0]
            })
        };
        // A crowd of shorter polls than this would run on the allowance for light tasks.
        let cases = [(1, us(50)), (8, ms(1)), (200, us(150))];
        assert_near(&cases.map(share), &[0.5; 3], 0.01);
    }
}
