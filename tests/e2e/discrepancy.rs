//! Estimated errors, model discrepancy and forecasts.

use std::f64::consts::PI;

use nalgebra::{DMatrix, DVector};

use crate::support::{Csv, Lab, assert_mentions, assert_near};

#[test]
fn runs_gather_at_the_least_squares_value_despite_an_unknown_bias() {
    let lab = Lab::new();
    lab.copy_example("sines");
    lab.edit("study.toml", "initial = 10", "initial = 10\nschedule = 'synchronous'");
    let stage = &lab.run()["stages"][0];
    assert_near(stage["posterior"]["theta"]["q50"].clone(), PI / 5.0, 0.05);
    assert!(stage["errors"]["discrepancy_sd"].as_f64().is_some_and(|sd| 0.3 < sd && sd < 1.5), "{stage}");
    let near = lab.table("out/runs.csv").numbers("theta")[10..]
        .iter()
        .filter(|theta| (*theta - PI / 5.0).abs() < 0.1)
        .count();
    assert!(near > 35, "{near}");
    lab.edit("study.toml", ", x = 0.5", "");
    assert_mentions(&lab.exits(2, "check study.toml").stderr, &["`y3`", "`x`"]);
}

#[test]
fn unknown_noise_is_the_residuals_size() {
    let lab = Lab::new();
    let observations: String = (1..=24)
        .map(|t| format!("y{t}.value = {}\n", 10.0 * (-0.08 * f64::from(t)).exp() + 0.3 * (-1f64).powi(t)))
        .collect();
    lab.write(
        "study.toml",
        &format!("parameters = {{ amount = {{ min = 5, max = 15 }}, rate = {{ min = 0.02, max = 0.2 }} }}\nsimulator.builtin = 'decay'
errors.estimate = 'noise'\nstage = [{{ goal = 'calibrate', runs = 24, schedule = 'synchronous' }}]\n[observations]\n{observations}"),
    );
    let stage = &lab.run()["stages"][0];
    assert_near(stage["errors"]["noise_sd"].clone(), 0.3 * (24.0f64 / 22.0).sqrt(), 0.015);
    assert_near(stage["posterior"]["rate"]["mean"].clone(), 0.08, 0.003);
    assert_eq!(lab.predict("amount,rate\n10,0.08\n10,0.15\n").text("non_implausible"), ["true", "false"]);
}

#[test]
fn a_forecast_is_the_normal_conditional_when_the_model_is_linear() {
    let lab = Lab::new();
    lab.copy_example("decay");
    lab.edit("study.toml", "min = 0.02, max = 0.2", "min = 0.08, max = 0.080001");
    let stage = &lab.run()["stages"][0];
    assert_eq!((&stage["checks"]["runs"], &stage["runs"]["succeeded"]), (&5.into(), &40.into()));

    // Universal kriging, with the amount as its one coefficient.
    let (shape, kernel) = (
        |t: usize| (-0.08 * t as f64).exp(),
        |a: usize, b: usize| 0.25 * (a.abs_diff(b) as f64 / -4.0).exp(),
    );
    let precision =
        (DMatrix::from_fn(16, 16, kernel) + DMatrix::identity(16, 16) * 0.01).try_inverse().unwrap();
    let (values, terms) = (
        DVector::from_vec(lab.table("observations.csv").numbers("value")),
        DVector::from_fn(16, |t, _| shape(t + 1)),
    );
    let (information, weights) =
        (terms.dot(&(&precision * &terms)), &precision * DVector::from_fn(16, |t, _| kernel(t + 1, 18)));
    let (amount, lever) = (terms.dot(&(&precision * &values)) / information, shape(18) - weights.dot(&terms));
    let discrepancy = 0.25 - weights.dot(&DVector::from_fn(16, |t, _| kernel(t + 1, 18)));
    let (mean, variance) = (weights.dot(&values) + lever * amount, discrepancy + lever * lever / information);

    let forecast = lab.table("out/forecast.csv");
    assert_eq!(forecast.text("output")[1], "y18");
    assert_near(forecast.numbers("mean")[1], mean, 0.01);
    assert_near(forecast.numbers("q95")[1], mean + 1.6449 * variance.sqrt(), 0.01);
    assert_near(forecast.numbers("discrepancy_share")[1], discrepancy / variance, 0.01);
    assert_eq!(
        Csv::parse(&lab.succeeds("forecast study.toml --dir out").stdout).numbers("sd"),
        forecast.numbers("sd")
    );
}
