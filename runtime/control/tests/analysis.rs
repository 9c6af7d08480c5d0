//! The cascade against the linear model's known answers.

use flyball_control::Gains;
use flyball_control::analysis::{LinearModel, check_stability, poles, step_response};
use flyball_control::policies::Cascade;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

#[test]
fn unclamped_cascade_gives_the_reference_response() {
    let reference = [
        (1, 350.0, 175.0),
        (2, 619.5, 309.75),
        (3, 821.975, 410.988),
        (9, 1209.903, 604.951),
        (23, 1018.615, 509.307),
        (60, 1000.024, 500.012),
        (61, 1200.022, 700.011),
        (62, 1130.019, 640.010),
        (70, 958.024, 486.520),
        (120, 999.995, 499.997),
    ];
    let theta = [0.5, 0.3, 0.2];
    let mut model = LinearModel::at_rest(Gains::default(), &theta, 0.0);
    let response: Vec<(f64, f64)> = (1..=120)
        .map(|round| {
            let disturbance = [if round >= 61 { 200.0 } else { 0.0 }, 0.0, 0.0];
            let times = model.round(1000.0, &theta, &disturbance);
            (times.iter().sum(), times[0])
        })
        .collect();
    for (round, length, first) in reference {
        let (got_length, got_first) = response[round - 1];
        assert!(
            (got_length - length).abs() < 0.01,
            "round {round}: τr is {got_length}"
        );
        assert!(
            (got_first - first).abs() < 0.01,
            "round {round}: τp is {got_first}"
        );
    }
}

#[test]
fn a_model_at_rest_stays_there() {
    let theta = [0.75, 0.25];
    let mut model = LinearModel::at_rest(Gains::default(), &theta, 1000.0);
    assert_eq!(model.round(1000.0, &theta, &[0.0; 2]), [750.0, 250.0]);
}

#[test]
fn default_gains_have_the_papers_poles_and_response() {
    let [pole, conjugate] = poles(Gains::default());
    assert!((pole.re - 0.825).abs() < 1e-9 && (pole.im - 0.107).abs() < 1e-3);
    assert_eq!(conjugate.im, -pole.im);
    let response = step_response(Gains::default());
    assert!((response.overshoot - 0.21).abs() < 0.005, "{response:?}");
    assert_eq!(response.settling_rounds, Some(22));
}

#[test]
fn unstable_gains_are_refused_by_name() {
    let refusal = |gains| Cascade::new(gains).unwrap_err().to_string();
    let defaults = Gains::default();
    assert_eq!(
        refusal(Gains {
            k_rr: 9.0,
            ..defaults
        }),
        "k_rr is 9.0, but it must be above 0 and below 8.5106 for the loop to be stable"
    );
    assert!(
        refusal(Gains {
            k_pi: f64::NAN,
            ..defaults
        })
        .starts_with("k_pi is NaN")
    );
    assert!(
        refusal(Gains {
            z_rr: 1.0,
            ..defaults
        })
        .starts_with("z_rr is 1.0")
    );
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_stability_check_agrees_with_the_poles(k_rr in -1.0..12.0, z_rr in -0.5..1.5, k_pi in 0.01..2.5) {
        let gains = Gains { k_rr, z_rr, k_pi };
        let inside = poles(gains).iter().all(|pole| pole.magnitude() < 1.0) && k_pi < 2.0;
        prop_assert_eq!(check_stability(gains).is_ok(), inside);
    }
}
