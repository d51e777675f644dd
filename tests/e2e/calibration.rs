//! Calibrations whose answers are known.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use calibrant_common::Builtin;
use calibrant_worker::builtin::evaluate;

use crate::support::{Csv, Lab, assert_mentions, assert_near};

/// The mean error of the emulated log likelihood of `calcium48`, over some of its posterior samples.
fn calcium_error(lab: &Lab) -> f64 {
    let samples: Vec<String> =
        lab.read("calcium48-results/posterior.csv").lines().take(61).map(str::to_owned).collect();
    lab.write("at.csv", &samples.join("\n"));
    let predicted = Csv::parse(&lab.succeeds("predict study.toml --at at.csv").stdout);
    let observed = lab.table("observations.csv").numbers("value");
    let error = |(sample, estimate): (usize, f64)| {
        let point = ["V", "r", "Ws"].map(|name| predicted.numbers(name)[sample]);
        let squares = evaluate(Builtin::Calcium48, &point, 0)
            .into_iter()
            .zip(&observed)
            .map(|(a, b)| (a / b).ln().powi(2));
        (-0.5 * squares.sum::<f64>() / 0.1 - 7.5 * (TAU * 0.1).ln() - estimate).abs()
    };
    predicted.numbers("log_likelihood").into_iter().enumerate().map(error).sum::<f64>() / 60.0
}

#[test]
fn the_calcium_example_covers_the_published_fit_and_writes_its_files() {
    let lab = Lab::new();
    lab.copy_example("calcium48");
    lab.edit("study.toml", "runs = 110", "runs = 50\nschedule = 'synchronous'\nbatch = 2");
    let ended = lab.succeeds("run study.toml");
    assert_mentions(&ended.stdout, &["parameter", "Ws", "Remaining uncertainty"]);
    assert_mentions(&ended.stderr, &["50/50 runs"]);

    let summary = lab.summary("calcium48-results");
    assert_eq!((&summary["state"], &summary["runs"]["succeeded"]), (&"finished".into(), &50.into()));
    for (name, published) in [("V", 49.2849), ("r", 0.9070), ("Ws", 3.3944)] {
        let quantile = |key: &str| summary["stages"][0]["posterior"][name][key].as_f64().unwrap();
        assert!((quantile("q05")..quantile("q95")).contains(&published), "{name}");
    }
    let runs = lab.table("calcium48-results/runs.csv");
    assert_eq!(runs.header[..8], ["run", "stage", "status", "seed", "V", "r", "Ws", "xs26"]);
    assert_eq!((runs.rows.len(), lab.table("calcium48-results/posterior.csv").rows.len()), (50, 4000));

    // At a run the emulator gives the run back, in the output's own units despite the log transform.
    let predicted = Csv::parse(&lab.succeeds("predict study.toml --at calcium48-results/runs.csv").stdout);
    assert_near(predicted.numbers("xs26.mean")[49] / runs.numbers("xs26")[49], 1.0, 0.01);

    // The posterior itself is accurate, as it is not after as many runs chosen by chance.
    let error = calcium_error(&lab);
    std::fs::remove_dir_all(lab.path("calcium48-results")).unwrap();
    lab.edit("study.toml", "batch = 2", "batch = 2\nacquisition = 'random'");
    lab.succeeds("run study.toml");
    assert!(error < 0.1 && calcium_error(&lab) > 0.2, "{error} against {}", calcium_error(&lab));
}

const BIMODAL: &str = "name = 'bimodal'
parameters = { x1 = { min = -6, max = 6 }, x2 = { min = -4, max = 8 } }
observations.y1 = { value = 0, variance = 2.2360679775 }
observations.y2 = { value = 2, variance = 1.1547005384 }
simulator.builtin = 'bimodal'
[[stage]]
goal = 'calibrate'
schedule = 'synchronous'
runs = 30
";

/// The posterior error of `bimodal` on a grid, and the true share of the mode with x1 below ½.
fn bimodal_error(lab: &Lab) -> (f64, f64) {
    let grid: Vec<(f64, f64)> =
        (0..3600).map(|i| (-5.9 + 0.2 * f64::from(i % 60), -3.9 + 0.2 * f64::from(i / 60))).collect();
    let density = |&(a, b): &(f64, f64)| {
        let (first, second) = (2.236_067_977_5, 1.154_700_538_4);
        (-0.5 * ((b - a * a).powi(2) / first + (b - a - 2.0).powi(2) / second)).exp()
            / (TAU * f64::sqrt(first * second))
    };
    let points: String = grid.iter().map(|(a, b)| format!("{a},{b}\n")).collect();
    let estimates = lab.predict(&format!("x1,x2\n{points}")).numbers("log_likelihood");
    let total: f64 = grid.iter().map(density).sum();
    let error: f64 =
        grid.iter().zip(estimates).map(|(point, estimate)| (density(point) - estimate.exp()).abs()).sum();
    (error / total, grid.iter().filter(|(a, _)| *a < 0.4).map(density).sum::<f64>() / total)
}

/// The share of the runs after the first eight that lie where the density of `bimodal` is within
/// e⁻⁵ of its peak. That is 19% of the box. Any runs emulate so plain a simulator well, so it is
/// this share that tells a choice from chance.
fn share_near_the_posterior(lab: &Lab) -> f64 {
    let runs = lab.table("out/runs.csv");
    let chosen = runs.numbers("y1").into_iter().zip(runs.numbers("y2")).skip(8);
    chosen.filter(|(y1, y2)| y1 * y1 / 2.236 + (y2 - 2.0).powi(2) / 1.155 < 10.0).count() as f64 / 22.0
}

#[test]
fn both_modes_of_bimodal_are_found_in_their_true_proportion() {
    let lab = Lab::new();
    lab.write("study.toml", BIMODAL);
    let stage = &lab.run()["stages"][0];
    let (error, share) = bimodal_error(&lab);
    assert!(error < 0.0002, "{error}");
    assert!(share_near_the_posterior(&lab) > 0.5, "{}", share_near_the_posterior(&lab));
    assert_near(
        lab.table("out/posterior.csv").numbers("x1").iter().filter(|x| **x < 0.4).count() as f64 / 4000.0,
        share,
        0.03,
    );
    assert!(stage["effective_sample_size"].as_f64().unwrap() > 2000.0);
    assert_eq!(stage["warnings"].as_array().unwrap().len(), 0);
}

#[test]
fn every_acquisition_and_the_papers_own_set_up_calibrate() {
    let paper = "reference = 'uniform'\nreference_points = 2500\nimputation = 'constant-liar'\nbatch = 2
[emulator]\nkernel = 'separable-matern-3/2'\ndirections = 'components'\nmean = 'zero'";
    let mut designs = BTreeSet::new();
    for options in [
        "acquisition = 'maxvar'",
        "acquisition = 'maxexp'",
        "acquisition = 'imse'",
        "acquisition = 'random'",
        paper,
    ] {
        let lab = Lab::new();
        lab.write("study.toml", &format!("{BIMODAL}samples = 100\n{options}"));
        lab.run();
        assert!(bimodal_error(&lab).0 < 0.01, "{options}: {}", bimodal_error(&lab).0);
        let follows_the_posterior = !options.contains("imse") && !options.contains("random");
        let share = share_near_the_posterior(&lab);
        assert_eq!(share > 0.35, follows_the_posterior, "{options}: {share}");
        assert!(designs.insert(lab.read("out/runs.csv")), "{options}");
    }
}

#[test]
fn correlated_errors_and_a_normal_prior_give_the_conjugate_posterior() {
    let lab = Lab::with_plane("", "", "runs = 16\n[errors]\ncovariance = 'sigma.csv'");
    lab.write("sigma.csv", "sum,gap\n0.0025,0.0015\n0.0015,0.0025\n");
    lab.edit(
        "study.toml",
        "a = { min = 0, max = 1 }",
        "a = { min = 0, max = 1, prior = { normal = { mean = 0.5, sd = 0.04 } } }",
    );
    let posterior = &lab.run()["stages"][0]["posterior"];
    // The data alone give a = (sum + gap)/2 with variance 0.002, and b independently with 0.0005.
    let precision = 1.0 / 0.002 + 1.0 / 0.0016;
    assert_near(posterior["a"]["mean"].clone(), (0.6 / 0.002 + 0.5 / 0.0016) / precision, 0.004);
    assert_near(posterior["a"]["sd"].clone(), f64::sqrt(1.0 / precision), 0.003);
    assert_near(posterior["b"]["sd"].clone(), 0.0005f64.sqrt(), 0.002);
    let log_determinant = (0.0025f64.powi(2) - 0.0015f64.powi(2)).ln();
    assert_near(
        lab.predict("a,b\n0.6,0.4\n").numbers("log_likelihood")[0],
        -TAU.ln() - 0.5 * log_determinant,
        1e-3,
    );
}

#[test]
fn a_tolerance_stops_early_and_a_poor_fit_is_warned_of() {
    let lab = Lab::with_plane("", "", "runs = 200\ntolerance = 0.05");
    lab.edit("study.toml", "value = 1,", "value = 2.4,");
    let summary = lab.run();
    let stage = &summary["stages"][0];
    assert_eq!(stage["stopped_because"], "tolerance");
    assert!(
        summary["runs"]["succeeded"].as_u64().unwrap() < 40
            && stage["remaining_uncertainty"].as_f64().unwrap() < 0.05
    );
    assert_mentions(stage["warnings"][0].as_str().unwrap(), &["far from the data", "`sum`"]);
}

#[test]
fn integer_runs_never_repeat_and_end_with_the_grid() {
    let lab = Lab::with_plane("echo \"$1\" >> $LAB/sent", "", "runs = 40");
    lab.edit("study.toml", "a = { min = 0, max = 1 }", "a = { min = -1, max = 2, integer = true }");
    lab.edit(
        "study.toml",
        "b = { min = 0, max = 1 }",
        "b = { min = 1, max = 3, integer = true, scale = 'log' }",
    );
    assert_eq!(lab.run()["stages"][0]["stopped_because"], "grid-exhausted");
    let runs = lab.table("out/runs.csv");
    assert_eq!(
        (runs.rows.len(), runs.text("a").into_iter().zip(runs.text("b")).collect::<BTreeSet<_>>().len()),
        (12, 12)
    );
    assert_eq!(lab.read("sent").lines().collect::<BTreeSet<_>>(), ["-1", "0", "1", "2"].into());
    assert!(lab.table("out/posterior.csv").numbers("b").iter().all(|b| b.fract() == 0.0));
}

#[test]
fn many_outputs_are_emulated_through_their_components() {
    let lab = Lab::new();
    lab.write("model.sh", r#"awk -v a="$1" 'BEGIN { for (i = 0; i < 200; i++) printf "%s%.17g", (i ? ", " : "{\"y\": ["), (i == 7 ? 3 : exp(a * i / 200)); print "]}" }'"#);
    let observed: String = (0..200)
        .map(|i| format!("y[{i}],{},0.1\n", if i == 7 { 3.0 } else { (0.7 * f64::from(i) / 200.0).exp() }))
        .collect();
    lab.write("observed.csv", &format!("output,value,sd\n{observed}"));
    lab.write("study.toml", "observations = 'observed.csv'\nparameters.a = { min = 0, max = 2 }\nsimulator.command = ['sh', 'model.sh', '{a}']\n[[stage]]\ngoal = 'calibrate'\nruns = 14");
    let information: f64 =
        (0..200).map(|i| f64::from(i) / 200.0).map(|t| (t * (0.7 * t).exp() / 0.1).powi(2)).sum();
    let posterior = &lab.run()["stages"][0]["posterior"]["a"];
    assert_near(posterior["mean"].clone(), 0.7, 0.001);
    assert_near(posterior["sd"].clone(), information.sqrt().recip(), 0.0005);
    assert_near(lab.predict("a\n1\n").numbers("y[100].mean")[0], 0.5f64.exp(), 1e-3);
}

#[test]
fn a_needle_of_a_posterior_is_not_lost_to_where_the_emulator_is_vague() {
    for seed in [1, 3, 4] {
        let lab = Lab::new();
        lab.write(
            "model.sh",
            r#"awk "BEGIN { printf \"{\\\"y1\\\": %.17g, \\\"y2\\\": %.17g}\", $1 + $2, $1 + 2 * $2 }""#,
        );
        lab.write("study.toml", &format!("seed = {seed}\nparameters = {{ a = {{ min = 0, max = 1 }}, b = {{ min = 0, max = 1 }} }}
observations = {{ y1 = {{ value = 1, sd = 2e-5 }}, y2 = {{ value = 1.4, sd = 2e-5 }} }}\nsimulator.command = ['sh', 'model.sh', '{{a}}', '{{b}}']
stage = [{{ goal = 'calibrate', runs = 20, schedule = 'synchronous' }}]"));
        let marginal = &lab.run()["stages"][0]["posterior"]["a"];
        assert_near(marginal["mean"].clone(), 0.6, 3e-5);
        assert_near(marginal["sd"].clone(), 2e-5 * 5f64.sqrt(), 2e-5);
    }
}
