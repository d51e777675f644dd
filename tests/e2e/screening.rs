//! Which parameters matter: screening, and Sobol indices.

use serde_json::json;

use crate::support::{Csv, Lab, assert_near, reference};

#[test]
fn sequential_screening_spares_runs_and_later_stages_use_its_verdicts() {
    let lab = Lab::new();
    lab.write(
        "model.sh",
        r#"awk "BEGIN { printf \"{\\\"y\\\": %.12f, \\\"z\\\": %.12f}\", sin(6 * $1) + 3 * $2, $1 + $3 }""#,
    );
    let parameters =
        ["a", "b", "c", "idle"].map(|name| format!("parameters.{name} = {{ min = 0, max = 1 }}\n")).concat();
    lab.write(
        "study.toml",
        &format!("outputs = ['y', 'z']\n{parameters}simulator.command = ['sh', 'model.sh', '{{a}}', '{{b}}', '{{c}}']
stage = [{{ goal = 'screen', runs = 50, schedule = 'synchronous' }}, {{ goal = 'emulate', runs = 4 }}]"),
    );
    let stages = &lab.run()["stages"];
    let inputs = &stages[0]["inputs"];
    assert_eq!(
        ["a", "b", "c", "idle"].map(|name| &inputs[name]["effect"]),
        ["nonlinear", "linear", "linear", "none"]
    );
    assert_near(inputs["b"]["mu_star"].clone(), 3.0, 1e-6);
    assert_near(inputs["c"]["sigma"].clone(), 0.0, 1e-6);
    assert!(stages[0]["runs"]["succeeded"].as_u64() < Some(46));
    let emulator = &stages[1]["emulators"]["y"];
    assert_eq!(emulator["terms"], json!(["1", "a", "b", "c"]));
    assert_eq!(emulator["lengths"].as_object().unwrap().keys().collect::<Vec<_>>(), ["a"]);
}

#[test]
fn batch_screening_finds_the_seven_nonlinear_inputs_of_morris() {
    let lab = Lab::new();
    lab.copy_example("morris");
    lab.edit("study.toml", "runs = 210", "runs = 210\nacquisition = 'batch'");
    lab.edit("study.toml", "runs = 100", "runs = 0");
    let stage = &lab.run()["stages"][0];
    assert_eq!(stage["runs"]["succeeded"], 210);
    assert!((1..=7).all(|input| stage["inputs"][format!("x{input}")]["effect"] == "nonlinear"), "{stage}");
    assert!((8..=10).all(|input| stage["inputs"][format!("x{input}")]["mu_star"].as_f64() > Some(30.0)));
}

#[test]
fn ishigamis_indices_come_from_200_runs() {
    let lab = Lab::new();
    lab.copy_example("ishigami");
    lab.edit("study.toml", "batch = 10", "batch = 50\nschedule = 'synchronous'");
    lab.run();
    let found = Csv::parse(&lab.succeeds("sensitivity study.toml --dir out").stdout);
    for order in ["first", "total"] {
        for input in 0..3 {
            let truth = reference("screening")["ishigami"][order][input].as_f64().unwrap();
            assert_near(found.numbers(order)[input], truth, 0.03);
            let [low, high] = ["q05", "q95"].map(|end| found.numbers(&format!("{order}_{end}"))[input]);
            assert!(
                low - 0.005 <= truth && truth <= high + 0.005 && high - low < 0.1,
                "{order} {input}: {low} to {high}"
            );
        }
    }
    assert_near(found.numbers("relevance").iter().sum::<f64>(), 1.0, 1e-9);
}
