//! The results table, against an independent simulation of the paper's model.

use crate::stdout;

/// Steps and switches from an exact simulation with a deadline for every job.
const SIMULATED: [(&str, [(i64, f64); 4]); 5] = [
    ("edf", [(30, 282.), (15, 42.), (7, 43.), (7, 73.)]),
    ("llf", [(30, 1361.), (15, 1183.), (7, 491.), (7, 7139.)]),
    ("rr-1", [(6, 3485.), (15, 3999.), (3, 4868.), (7, 9351.)]),
    ("rr-5", [(6, 705.), (15, 799.), (3, 981.), (7, 1871.)]),
    ("rr-10", [(6, 357.), (15, 399.), (2, 436.), (7, 935.)]),
];

#[test]
fn the_table_matches_the_simulation_and_flyball_reaches_the_limit() {
    let csv = stdout("paper --csv");
    assert_eq!(csv.lines().next(), Some("policy,test,steps,switches"));
    let row = |policy: &str| {
        [1, 2, 3, 4].map(|test| {
            let prefix = format!("{policy},{test},");
            let cell = csv.lines().find_map(|line| line.strip_prefix(&prefix));
            let (steps, switches) = cell.unwrap().split_once(',').unwrap();
            (
                steps.parse::<i64>().unwrap(),
                switches.parse::<f64>().unwrap(),
            )
        })
    };
    for (policy, simulated) in SIMULATED {
        for (ours, simulated) in row(policy).into_iter().zip(simulated) {
            let close = (ours.1 / simulated.1 - 1.0).abs() <= 0.03;
            assert!(
                ours.0 == simulated.0 && close,
                "{policy}: {ours:?} for {simulated:?}"
            );
        }
    }

    assert_eq!(row("flyball").map(|(steps, _)| steps), [30, 15, 7, 7]);
    for (flyball, edf) in row("flyball").into_iter().zip(row("edf")) {
        assert!(flyball.1 <= 1.25 * edf.1, "{flyball:?} against {edf:?}");
    }

    // With one slot a round, a round of 100 ms outlasts task 5's period.
    assert!(row("paper-2000")[0].0 < row("rr-10")[0].0);
}
