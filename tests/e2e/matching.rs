//! History matches whose regions are known.

use std::f64::consts::{PI, TAU};

use crate::support::{Lab, assert_mentions, assert_near};

fn plane(stage: &str) -> Lab {
    let lab = Lab::with_plane("", "", stage);
    lab.edit("study.toml", "goal = 'calibrate'\nsamples", "goal = 'history-match'\nsamples");
    lab
}

#[test]
fn the_two_output_example_of_the_notes_recovers_the_true_region() {
    let is_match = |a: f64, b: f64| {
        let first = -(TAU * b).sin() + 0.9 * (TAU * (1.0 - a) * (1.0 - b)).sin();
        let second = 2.0 * (TAU * (b / 2.0 + (a - 1.0).powi(2) + (b - 1.0).powi(2))).sin();
        (first + 1.25).abs() <= 3.0 * 0.06f64.hypot(0.05) && (second - 1.9).abs() <= 3.0 * 0.1f64.hypot(0.08)
    };
    let grid = (0..160_000).map(|i| ((f64::from(i % 400) + 0.5) / 400.0, (f64::from(i / 400) + 0.5) / 400.0));
    let truth: Vec<(f64, f64)> = grid.filter(|&(a, b)| is_match(a, b)).collect();
    for acquisition in ["boundary", "maximin"] {
        let lab = plane(&format!(
            "runs = 60\ninitial = 14\nschedule = 'synchronous'\nacquisition = '{acquisition}'"
        ));
        lab.edit("model.sh", "a + b, a - b", &format!("-sin({TAU} * b) + 0.9 * sin({TAU} * (1 - a) * (1 - b)), 2 * sin({TAU} * (b / 2 + (a - 1) ^ 2 + (b - 1) ^ 2))"));
        lab.edit("study.toml", "value = 1, sd = 0.05", "value = -1.25, sd = 0.06, discrepancy_sd = 0.05");
        lab.edit("study.toml", "value = 0.2, sd = 0.05", "value = 1.9, sd = 0.1, discrepancy_sd = 0.08");
        let stage = &lab.run()["stages"][0];
        assert_near(stage["volume"].as_f64().unwrap() * 160_000.0 / truth.len() as f64, 1.0, 0.06);
        let waves = stage["by_wave"].as_array().unwrap();
        assert!(waves.len() >= 3 && stage["waves"] == waves.len() && waves[1]["runs"] == 14 + 8);

        let region = lab.table("out/non_implausible.csv");
        assert!(
            region.numbers("a").into_iter().zip(region.numbers("b")).filter(|&(a, b)| is_match(a, b)).count()
                > 950
        );
        assert!(
            lab.predict(&lab.read("out/non_implausible.csv"))
                .text("non_implausible")
                .iter()
                .all(|verdict| *verdict == "true")
        );
        let verdicts =
            lab.predict(&truth.iter().fold("a,b\n".to_owned(), |text, (a, b)| format!("{text}{a},{b}\n")));
        assert!(
            verdicts.text("non_implausible").iter().filter(|verdict| **verdict == "true").count() * 100
                > 97 * truth.len()
        );
    }
}

#[test]
fn the_sirs_example_stops_once_its_emulators_are_precise() {
    let lab = Lab::new();
    lab.copy_example("sirs");
    let summary = lab.run();
    assert_eq!(summary["stages"][0]["stopped_because"], "tolerance");
    // True matches are 0.3% of the box.
    assert_near(summary["stages"][0]["volume"].clone(), 0.003, 0.0004);
}

#[test]
fn each_measure_and_kind_of_target_gives_its_area() {
    // The map to (sum, gap) doubles areas. 10.597 is the chi-square cut-off with 2 degrees of freedom.
    let correlated = "implausibility = 'multivariate'\n[errors]\ndiscrepancy_covariance = 'gap.csv'";
    for (options, sum, area) in [
        ("", "value = 1, sd = 0.05", 0.3 * 0.3 / 2.0),
        ("cutoff = 2", "value = 1, sd = 0.03, relative_discrepancy = 0.04", 0.2 * 0.2 / 2.0),
        ("", "lower = 0.9, upper = 1.1", 0.2 * 0.3 / 2.0),
        ("implausibility = 'second-max'", "value = 1, sd = 0.05", 0.2775 + 0.24 - 0.045),
        ("implausibility = 'multivariate'", "value = 1, sd = 0.05", PI * 10.597 * 0.0025 / 2.0),
        (correlated, "value = 1, sd = 0.05", PI * 10.597 * f64::sqrt(0.005 * 0.005 - 0.0025 * 0.0025) / 2.0),
    ] {
        let lab = plane(&format!("runs = 16\n{options}"));
        lab.write("gap.csv", "0.0025,0.0025\n0.0025,0.0025\n");
        lab.edit("study.toml", "value = 1, sd = 0.05", sum);
        assert_near(lab.run()["stages"][0]["volume"].as_f64().unwrap() / area, 1.0, 0.04);
    }
}

#[test]
fn when_nothing_matches_the_conflict_is_named_and_the_advice_admits_a_match() {
    let lab = plane("runs = 100");
    // sum = 1.9 needs a and b near 1, and gap = 0.9 needs b near 0. Each is missed by 0.4 at best.
    lab.edit("study.toml", "value = 1, sd", "value = 1.9, sd");
    lab.edit("study.toml", "value = 0.2, sd", "value = 0.9, sd");
    assert_mentions(
        &lab.succeeds("run study.toml --dir out").stdout,
        &["nothing matches", "cannot all be met", "`sum`, where the simulator runs low"],
    );
    let summary = lab.summary("out");
    let stage = &summary["stages"][0];
    assert_eq!((&stage["stopped_because"], &stage["volume"]), (&"empty".into(), &0.0.into()));
    assert!(
        summary["runs"]["succeeded"].as_u64().unwrap() < 40
            && lab.table("out/non_implausible.csv").rows.is_empty()
    );
    let needed = f64::sqrt((0.4f64 / 3.0).powi(2) - 0.0025);
    ["sum", "gap"].iter().for_each(|name| {
        assert_near(stage["conflict"]["targets"][name]["extra_discrepancy_sd"].clone(), needed, 1e-3)
    });

    lab.edit("study.toml", "sd = 0.05", &format!("sd = 0.05, discrepancy_sd = {}", 1.02 * needed));
    assert!(lab.run()["stages"][0]["volume"].as_f64().unwrap() > 0.0);
}

#[test]
fn a_calibration_after_a_match_reuses_its_runs_and_stays_inside_its_region() {
    let lab = plane("runs = 12\ncutoff = 1\ntolerance = 0\n[[stage]]\ngoal = 'calibrate'\nruns = 6");
    let stage = &lab.run()["stages"][1];
    let inside = |file: &str, skipped: usize| {
        let table = lab.table(file);
        table
            .numbers("a")
            .into_iter()
            .zip(table.numbers("b"))
            .skip(skipped)
            .all(|(a, b)| (a + b - 1.0).abs().max((a - b - 0.2).abs()) < 0.0501)
    };
    assert!(inside("out/runs.csv", 12) && inside("out/posterior.csv", 0));
    // A normal cut at one sd has 0.5396 of its sd left.
    assert_near(stage["posterior"]["a"]["sd"].clone(), 0.5396 * 0.05 / 2f64.sqrt(), 0.001);
}

#[test]
fn an_emulator_that_fails_its_check_sits_out_and_the_summary_says_so() {
    let lab = plane("runs = 0");
    let run = |i: u32| {
        let (a, b) = (f64::from(i) / 59.0, (f64::from(i) * 0.618_034).fract());
        format!("{a},{b},{},{}\n", a + b, 0.2 + if i == 30 { 0.15 } else { 0.01 * f64::from(i * i).sin() })
    };
    lab.write("old.csv", &format!("a,b,sum,gap\n{}", (0..60).map(run).collect::<String>()));
    lab.edit("study.toml", "name = 'plane'", "name = 'plane'\nprevious_runs = 'old.csv'");
    let stage = &lab.run()["stages"][0];
    assert_eq!(stage["by_wave"][0]["sat_out"], serde_json::json!(["gap"]), "{stage}");
    assert_mentions(&stage["warnings"].to_string(), &["`gap` failed its leave-one-out check badly"]);
    assert_near(stage["volume"].clone(), 0.2775, 0.01);
}

#[test]
fn a_match_stops_when_its_forecast_no_longer_changes() {
    let lab = plane("runs = 100\ntolerance = 0\nuntil_stable = ['gap']");
    lab.edit("study.toml", "gap = { value = 0.2, sd = 0.05 }", "");
    lab.edit("study.toml", "name = 'plane'", "name = 'plane'\noutputs = ['gap']");
    let summary = lab.run();
    assert_eq!(summary["stages"][0]["stopped_because"], "forecasts-stable");
    assert!(summary["runs"]["succeeded"].as_u64().unwrap() < 50);
}
