//! Emulators: against reference values, on awkward runs, and as a goal of their own.

use std::f64::consts::TAU;

use serde_json::Value;

use crate::support::{Csv, Lab, assert_mentions, assert_near, reference};

fn numbers(value: &Value) -> Vec<f64> {
    serde_json::from_value(value.clone()).unwrap()
}

/// Rows of CSV from a JSON list of lists.
fn rows(points: &Value) -> Vec<String> {
    let row = |point| numbers(point).iter().map(f64::to_string).collect::<Vec<_>>().join(",");
    points.as_array().unwrap().iter().map(row).collect()
}

#[test]
fn the_sine_example_matches_its_reference_without_a_simulator() {
    let lab = Lab::new();
    lab.write(
        "study.toml",
        "previous_runs = 'runs.csv'\nparameters.x = { min = -1, max = 3 }
observations.f = { value = -0.8, sd = 0.01, discrepancy_sd = 0.02 }
[emulator]\nkernel = 'squared-exponential'\nmean = 'zero'\nvariance = 0.25\nlengths = [0.25]\nnugget = 0",
    );
    for name in ["prediction", "history_match"] {
        let case = &reference("sine")[name];
        lab.write(
            "runs.csv",
            &numbers(&case["x"])
                .iter()
                .fold("x,f\n".to_owned(), |text, x| format!("{text}{x},{}\n", (TAU * x).sin())),
        );
        let predicted = lab.predict(&format!("x\n{}\n0.65\n", case["at"]));
        assert_near(case["mean"].clone(), predicted.numbers("f.mean")[0], 1e-9);
        assert_near(case["variance"].clone(), predicted.numbers("f.sd")[0].powi(2), 1e-9);
        if name == "history_match" {
            assert_near(case["implausibility"].clone(), predicted.numbers("implausibility")[0], 1e-9);
            assert_eq!(predicted.text("non_implausible"), ["false", "true"]);
        }
    }
}

#[test]
fn regression_with_a_prior_matches_its_reference_for_every_kernel() {
    let (lab, case) = (Lab::new(), reference("bayes_linear"));
    let runs = rows(&case["x"]).into_iter().zip(numbers(&case["y"]));
    lab.write(
        "runs.csv",
        &runs.fold("a,b,y,other\n".to_owned(), |text, (x, y)| format!("{text}{x},{y},{}\n", y * y)),
    );
    lab.write("at.csv", &format!("a,b\n{}\n", rows(&case["at"]).join("\n")));
    for (kernel, expected) in case["results"].as_object().unwrap() {
        // The ranges are not the unit square, and the settings are for one output alone.
        let study = format!(
            "previous_runs = 'runs.csv'\noutputs = ['other', 'y']\nparameters = {{ a = {{ min = -2, max = 5 }}, b = {{ min = 0, max = 3 }} }}
[emulator]\nkernel = '{kernel}'
[emulator.outputs.y]\nmean = 'linear'\nvariance = {}\nlengths = {}\nnugget = {}\ncoefficients = {{ mean = {}, covariance = {} }}",
            case["variance"], case["lengths"], case["nugget_variance"], case["beta_mean"], case["beta_covariance"]
        );
        lab.write("study.toml", &study);
        let predicted = Csv::parse(
            &lab.succeeds("predict study.toml --at at.csv --detail --covariance y --draws 2000").stdout,
        );
        for (point, (mean, variance)) in
            numbers(&expected["mean"]).into_iter().zip(numbers(&expected["variance"])).enumerate()
        {
            assert_near(predicted.numbers("y.mean")[point], mean, 1e-9);
            assert_near(predicted.numbers("y.sd")[point].powi(2), variance, 1e-9);
            assert_near(predicted.numbers(&format!("y.cov{}", point + 1))[point], variance, 1e-9);
            let (a, b) = (predicted.numbers("a")[point], predicted.numbers("b")[point]);
            let prior = 0.61 + 1.0 + 2.0 * a * a + 0.5 * b * b + 0.4 * a - 0.6 * a * b;
            assert_near(predicted.numbers("y.resolution")[point], 1.0 - variance / prior, 1e-9);
        }
        let means = predicted.numbers("y.mean");
        let product = |draw| {
            predicted
                .numbers(&format!("y.draw{draw}"))
                .iter()
                .zip(&means)
                .step_by(2)
                .map(|(draw, mean)| draw - mean)
                .product::<f64>()
        };
        let scale = predicted.numbers("y.sd")[0] * predicted.numbers("y.sd")[2];
        assert_near(
            (1..=2000).map(product).sum::<f64>() / 2000.0,
            predicted.numbers("y.cov1")[2],
            0.1 * scale,
        );
    }
}

/// `count` rows that cover the unit square, with the outputs that `outputs` formats.
fn lattice(header: &str, count: u32, shift: f64, outputs: impl Fn(f64, f64) -> String) -> String {
    let point =
        |i: u32| ((f64::from(i) + shift) / f64::from(count), (f64::from(i) * 0.618_034 + shift).fract());
    (0..count)
        .map(point)
        .fold(format!("a,b,{header}\n"), |text, (a, b)| format!("{text}{a},{b},{}\n", outputs(a, b)))
}

const SQUARE: &str =
    "previous_runs = 'runs.csv'\nparameters = { a = { min = 0, max = 1 }, b = { min = 0, max = 1 } }\n";

#[test]
fn repeated_runs_and_constant_outputs_are_ordinary() {
    let lab = Lab::new();
    let runs = lattice("y,flat", 20, 0.5, |a, b| format!("{},4", a.exp() + b));
    lab.write("runs.csv", &format!("{runs}0,0,1,4\n0,0,1,4\n1e-14,0,1,4\n"));
    lab.write("study.toml", &format!("{SQUARE}observations = {{ y = {{ value = 2, sd = 0.1 }}, flat = {{ lower = 3, upper = 5 }} }}\n[[stage]]\ngoal = 'history-match'\nruns = 0"));
    let predicted = lab.predict("a,b\n0.5,0.35\n0.9,0.9\n");
    assert_near(predicted.numbers("y.mean")[0], 0.5f64.exp() + 0.35, 1e-4);
    assert_near(predicted.numbers("flat.mean")[0], 4.0, 1e-9);
    assert_eq!(predicted.text("non_implausible"), ["true", "false"]);
}

#[test]
fn validation_passes_a_sound_emulator_and_fails_one_that_missed_a_feature() {
    let lab = Lab::new();
    let smooth = |a: f64, b: f64| (6.0 * a).sin() * (3.0 * b).cos();
    lab.write("runs.csv", &lattice("y,z", 30, 0.5, |a, b| format!("{0},{0}", smooth(a, b))));
    lab.write(
        "held.csv",
        &lattice("y,z", 25, 0.1, |a, b| format!("{},{}", smooth(a, b), smooth(a, b) + f64::from(a > 0.5))),
    );
    lab.write(
        "study.toml",
        &format!("{SQUARE}observations = {{ y = {{ value = 0, sd = 0.1 }}, z = {{ value = 1, sd = 0.1 }} }}"),
    );
    assert_mentions(&lab.succeeds("validate study.toml").stdout, &["leave-one-out", "Mahalanobis", "sound"]);
    let report: Value =
        serde_json::from_str(&lab.succeeds("validate study.toml --runs held.csv --json").stdout).unwrap();
    let (y, z) = (&report["outputs"]["y"], &report["outputs"]["z"]);
    assert!(
        y["standardised_mse"].as_f64().unwrap() < 0.01
            && y["coverage"].as_f64().unwrap() > 0.7
            && y["verdict"] != "unsound",
        "{y}"
    );
    assert!(
        z["verdict"] == "unsound"
            && z["wrongly_ruled_out"].as_u64().unwrap() > 2
            && z["mahalanobis_tail"].as_f64().unwrap() < 1e-9,
        "{z}"
    );
    assert_eq!(
        (numbers(&z["pivoted_cholesky_errors"]).len(), numbers(&z["standardised_errors"]).len()),
        (25, 25)
    );
    assert!(y["dawid"].as_f64() < z["dawid"].as_f64() && y["nlpd"].as_f64() < z["nlpd"].as_f64());
}

#[test]
fn emulating_is_accurate_over_the_whole_box() {
    for acquisition in ["imse", "maxvar"] {
        let lab = Lab::with_plane(
            "",
            "",
            &format!("runs = 60\ntolerance = 0.01\nschedule = 'synchronous'\nacquisition = '{acquisition}'"),
        );
        lab.edit("study.toml", "'calibrate'", "'emulate'");
        lab.edit("model.sh", "a + b,", "sin(6 * a) * cos(3 * b),");
        let stage = &lab.run()["stages"][0];
        assert_eq!(stage["stopped_because"], "tolerance");
        assert_eq!(stage["emulators"]["gap"]["terms"], serde_json::json!(["1", "a", "b"]));
        let predicted = lab.predict(&lattice("note", 200, 0.3, |_, _| String::new()));
        let errors = (0..200).map(|i| {
            predicted.numbers("sum.mean")[i]
                - (6.0 * predicted.numbers("a")[i]).sin() * (3.0 * predicted.numbers("b")[i]).cos()
        });
        assert_near((errors.map(|error| error * error).sum::<f64>() / 200.0).sqrt(), 0.0, 0.01);
    }
}
