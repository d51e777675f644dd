//! Optimisation, and expected improvement for a best fit.

use crate::support::{Lab, assert_mentions, assert_near};

#[test]
fn exploring_acquisitions_find_both_peaks() {
    for how in ["acquisition = 'history-match'", "power = 4"] {
        let lab = Lab::new();
        lab.copy_example("two-peaks");
        lab.edit(
            "study.toml",
            "acquisition = \"history-match\"",
            &format!("{how}\nschedule = 'synchronous'\nbatch = 2"),
        );
        let stage = &lab.run()["stages"][0];
        assert_near(stage["best"]["value"].clone(), 2.0, 0.01);
        let mut peaks: Vec<f64> = stage["optima"]
            .as_array()
            .unwrap()
            .iter()
            .map(|peak| peak["parameters"]["x1"].as_f64().unwrap())
            .collect();
        peaks.sort_by(f64::total_cmp);
        assert_eq!(peaks.len(), 2, "{stage}");
        peaks.into_iter().zip([0.25, 0.75]).for_each(|(found, truth)| assert_near(found, truth, 0.01));
        assert!(lab.table("out/near_optimal.csv").numbers("x2").iter().all(|x2| (x2 - 0.25).abs() < 0.1));
    }
}

#[test]
fn both_improvements_minimise_branin_and_the_objective_must_be_named() {
    for (how, reach) in [("expected-improvement", 0.02), ("probability-of-improvement", 0.3)] {
        let lab = Lab::new();
        lab.copy_example("branin");
        lab.edit(
            "study.toml",
            "runs = 40",
            &format!("runs = 40\nacquisition = '{how}'\nschedule = 'synchronous'"),
        );
        assert_near(lab.run()["stages"][0]["best"]["value"].clone(), 0.397_887, reach);
        lab.edit("study.toml", "minimise = \"y\"", "");
        assert_mentions(&lab.exits(2, "check study.toml").stderr, &["maximise", "minimise"]);
    }
}

#[test]
fn expected_improvement_runs_the_best_fit() {
    let lab = Lab::new();
    lab.write(
        "study.toml",
        "parameters = { x1 = { min = 0, max = 4 }, x2 = { min = -4, max = 8 } }\nsimulator.builtin = 'bimodal'
observations = { y1 = { value = 0, sd = 0.5 }, y2 = { value = 2, sd = 0.5 } }
stage = [{ goal = 'calibrate', runs = 24, acquisition = 'expected-improvement', schedule = 'synchronous' }]",
    );
    lab.run();
    let runs = lab.table("out/runs.csv");
    let gaps =
        runs.numbers("x1").into_iter().zip(runs.numbers("x2")).map(|(x1, x2)| (x1 - 2.0).hypot(x2 - 4.0));
    assert!(gaps.fold(f64::MAX, f64::min) < 0.02);
}
