//! The series, and the experiments where feedback should win.

use crate::{column, json, stdout};

#[test]
fn the_bare_loop_holds_the_limit_and_tokio_does_not() {
    let steps = |scheduler| {
        column(
            &json(&format!("--clock virtual --scheduler {scheduler}"))["results"],
            "steps_held",
        )
    };
    assert_eq!(steps("bare"), [30., 15., 7., 7.]);
    assert!(steps("tokio")[0] < 10.);
}

#[test]
fn flyball_holds_the_limit_without_checkpoints() {
    let report = json("--clock virtual --scheduler flyball --no-checkpoints");
    assert_eq!(column(&report["results"], "steps_held"), [30., 15., 7., 7.]);
}

#[test]
fn deadlines_need_no_cascade() {
    let report = json("--clock virtual --scheduler fixed-4");
    assert_eq!(column(&report["results"], "steps_held"), [30., 15., 7., 7.]);
    let report = json("overload --clock virtual --scheduler fixed-4");
    assert_eq!(column(&report["results"], "well_behaved"), [0.]);
}

#[test]
fn flyball_holds_the_limit_with_non_harmonic_periods() {
    let report = json("--clock virtual --scheduler flyball --series non-harmonic");
    let results = &report["results"];
    assert_eq!(column(results, "steps_held"), column(results, "limit"));
}

#[test]
fn background_work_costs_flyball_only_the_steps_at_exactly_full_load() {
    let report = json("--clock virtual --scheduler flyball --series background");
    assert_eq!(column(&report["results"], "steps_held"), [29., 14., 7., 7.]);
    assert!(
        column(&report["results"], "served")
            .iter()
            .all(|&served| served > 0.)
    );
}

#[test]
fn the_other_policies_run_on_the_executor() {
    let report = json("--clock virtual --test 3 --scheduler srt,srr-10,fair-4,threshold-4");
    // Selfish round robin keeps task 5 waiting behind the long jobs, even at the baseline.
    assert_eq!(column(&report["results"], "steps_held"), [7., -1., 7., 7.]);
}

#[test]
fn a_walk_reports_every_step_up_to_the_first_miss() {
    let command_line = "--clock virtual --test III --scheduler rr-10 --walk";
    let report = json(command_line);
    assert_eq!(column(&report["runs"], "step"), [0., 1., 2., 3.]);
    let baseline = &report["runs"][0]["rows"];
    assert_eq!(column(baseline, "met"), [2., 4., 8., 16., 32.]);
    assert_eq!(column(baseline, "kwips"), [64.; 5]);
    assert!(column(&report["runs"][3]["rows"], "missed")[4] > 0.);
    assert_eq!(
        stdout(&format!("{command_line} --tables"))
            .matches("KWIPS")
            .count(),
        4
    );
}

#[test]
fn in_overload_only_the_overrunner_pays_under_flyball_but_others_do_under_edf() {
    let report = json("overload --clock virtual --scheduler flyball,edf");
    let well_behaved = column(&report["results"], "well_behaved");
    assert!(
        well_behaved[0] == 0. && well_behaved[1] > 0.,
        "{well_behaved:?}"
    );
    assert!(column(&report["results"], "overrunners")[0] > 0.);
}

#[test]
fn the_executor_follows_the_linear_model_for_any_gains() {
    for gains in ["--k-rr 1.4", "--k-rr 0.8 --z-rr 0.95 --k-pi 0.4"] {
        let report = json(&format!("response --clock virtual {gains}"));
        for key in ["round_error_percent", "task_error_percent"] {
            let errors = column(&report["results"], key);
            assert!(
                errors.len() == 3 && errors.iter().all(|&error| error < 2.),
                "{gains}: {key} {errors:?}"
            );
        }
    }
}

#[test]
fn tasks_that_never_yield_follow_the_linear_model_alike_in_every_run() {
    let run = || json("response --clock virtual --no-checkpoints");
    let report = run();
    for key in ["round_error_percent", "task_error_percent"] {
        let errors = column(&report["results"], key);
        assert!(
            errors.len() == 2 && errors.iter().all(|&error| error < 5.),
            "{key} {errors:?}"
        );
    }
    assert_eq!(report, run());
}

#[test]
fn the_real_clock_accounts_for_every_release() {
    for mode in ["", " --no-checkpoints"] {
        let report = json(&format!("--test 4 --duration 20ms --tries 1{mode}"));
        assert_eq!(report["checkpoints"], mode.is_empty());
        assert_eq!(column(&report["results"], "limit"), [7.; 3]);
        for run in report["runs"].as_array().unwrap() {
            let [met, missed] = ["met", "missed"].map(|key| column(&run["rows"], key));
            assert!(
                met.iter()
                    .zip(missed)
                    .all(|(met, missed)| met + missed == 1.),
                "{run}"
            );
        }
    }
}

#[test]
fn the_cost_is_measured_for_every_policy_and_size() {
    let report = json("cost --clock virtual --tasks 10,100 --samples 1");
    let costs = column(&report["results"], "us_a_round");
    assert!(
        costs.len() == 8 && costs.iter().all(|&cost| cost > 0.),
        "{costs:?}"
    );
}
