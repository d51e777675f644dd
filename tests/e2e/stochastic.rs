//! Stochastic simulators, and designs with replicates.

use std::collections::BTreeSet;
use std::f64::consts::TAU;

use crate::support::{Csv, Lab, assert_mentions, assert_near};

fn distinct(values: Vec<&str>) -> usize {
    values.into_iter().collect::<BTreeSet<_>>().len()
}

#[test]
fn emulation_finds_the_noise_and_repeats_runs_where_it_is_large() {
    let lab = Lab::new();
    lab.copy_example("yuan-wahba");
    lab.edit("study.toml", "runs = 400", "runs = 400\nschedule = 'synchronous'\nbatch = 50");
    lab.run();
    let runs = lab.table("out/runs.csv");
    assert_eq!(distinct(runs.text("seed")), 400);
    assert!(distinct(runs.text("x")) < 200);
    assert!(runs.numbers("x").iter().filter(|x| **x < 0.5).count() > 240);
    let predicted = lab.predict("x\n0.25\n0.75\n");
    for (row, x) in [0.25, 0.75f64].into_iter().enumerate() {
        assert_near(predicted.numbers("y.noise_sd")[row] / (TAU * x).sin().exp(), 1.0, 0.3);
        assert!(predicted.numbers("y.sd")[row] < 0.4 * predicted.numbers("y.noise_sd")[row]);
    }
}

#[test]
fn noise_counts_in_the_likelihood_and_implausibility_unless_a_mean_was_observed() {
    let lab = Lab::new();
    // Every site has the mean x and the sample variance 4.
    let rows = (0..11).flat_map(|site| {
        [-2.0, 0.0, 2.0].repeat(40).into_iter().map(move |noise| (f64::from(site), noise * 1.5f64.sqrt()))
    });
    lab.write(
        "runs.csv",
        &rows.fold("x,y\n".to_owned(), |text, (x, noise)| format!("{text}{x},{}\n", x + noise)),
    );
    lab.write("study.toml", "previous_runs = 'runs.csv'\nparameters.x = { min = 0, max = 10 }\nobservations.y = { value = 2, sd = 1 }\nsimulator.stochastic = true\n");
    for variance in [5.0, 1.0f64] {
        let predicted = lab.predict("x\n6\n");
        assert_near(predicted.numbers("implausibility")[0], 4.0 / variance.sqrt(), 0.05);
        assert_near(
            predicted.numbers("log_likelihood")[0],
            -8.0 / variance - 0.5 * (TAU * variance).ln(),
            0.15,
        );
        lab.write("study.toml", &(lab.read("study.toml") + "errors.observed = 'mean'\n"));
    }
}

#[test]
fn every_goal_serves_the_dimerisation_model() {
    let lab = Lab::new();
    lab.copy_example("dimerisation");
    let stages = "goal = 'screen'\nruns = 16\n[[stage]]\ngoal = 'history-match'\nruns = 90\nschedule = 'synchronous'\nbatch = 30
[[stage]]\ngoal = 'calibrate'\nruns = 60\nschedule = 'synchronous'\nbatch = 20
[[stage]]\ngoal = 'optimise'\nminimise = 'P_t1'\nruns = 10\nschedule = 'synchronous'";
    lab.edit("study.toml", "goal = \"calibrate\"\nruns = 300\nbatch = 10", stages);
    let stages = &lab.run()["stages"];
    assert_ne!(stages[0]["inputs"]["k1"]["effect"], "none");
    assert!(
        stages[1]["volume"].as_f64().is_some_and(|volume| 0.001 < volume && volume < 0.2),
        "{}",
        stages[1]
    );
    for (name, truth) in [("k1", 0.00166), ("k2", 0.2)] {
        let marginal = &stages[2]["posterior"][name];
        assert_near(marginal["mean"].clone(), truth, 0.5 * truth);
    }
    assert!(stages[3]["best"]["sd"].as_f64() > Some(0.0));
}

#[test]
fn designs_are_what_their_names_say() {
    let lab = Lab::new();
    lab.write(
        "study.toml",
        "outputs = ['y']\nparameters = { a = { min = 0, max = 12 }, b = { min = 0, max = 12 } }",
    );
    let design = |flags: &str| Csv::parse(&lab.succeeds(&format!("design study.toml -n 12 {flags}")).stdout);
    for kind in ["maximin", "jittered", "centred"] {
        let values = design(&format!("--kind {kind}")).numbers("a");
        assert_eq!(values.iter().map(|a| *a as u8).collect::<BTreeSet<_>>().len(), 12);
        assert_eq!(values.iter().all(|a| (a.fract() - 0.5).abs() < 1e-9), kind == "centred");
    }
    assert_eq!(design("--kind grid --replicates 3").numbers("a"), [0.0, 12.0].repeat(6));
    assert_eq!(distinct(design("--kind sobol --replicates 2").text("b")), 6);
    assert!(distinct(design("--kind bayesian-fisher --length 0.3 --noise=-2,1,1").text("a")) < 12);
    assert_mentions(&lab.exits(2, "design study.toml -n 12 --kind fisher --noise 1,2").stderr, &["2 slopes"]);
}
