//! `suggest` and `tell`.

use crate::support::{Csv, Lab, assert_mentions, assert_near};

fn without_simulator(stage: &str) -> Lab {
    let lab = Lab::with_plane("", "", stage);
    lab.edit("study.toml", "[simulator]\ncommand = ['sh', 'model.sh', '{a}', '{b}']", "");
    lab
}

fn suggest(lab: &Lab, arguments: &str) -> Csv {
    Csv::parse(&lab.succeeds(&format!("suggest study.toml {arguments}")).stdout)
}

/// The results of suggested runs, typed with four decimals and without their numbers.
fn typed(runs: &Csv) -> String {
    let rounded = |name| runs.numbers(name).into_iter().map(|value| (value * 1e4).round() / 1e4);
    rounded("a")
        .zip(rounded("b"))
        .fold("a,b,sum,gap\n".to_owned(), |text, (a, b)| format!("{text}{a},{b},{},{}\n", a + b, a - b))
}

#[test]
fn a_study_is_taken_to_its_end_by_hand_with_or_without_a_live_coordinator() {
    for live in [false, true] {
        let lab = without_simulator("runs = 16");
        let _coordinator =
            live.then(|| (lab.coordinator(""), lab.succeeds("submit study.toml"), lab.worker("")));
        for _ in 0..4 {
            let runs = suggest(&lab, "--dir state -n 4");
            assert_eq!(
                (&runs.header[..], runs.rows.len()),
                (&["run", "seed", "a", "b"].map(str::to_owned)[..], 4)
            );
            lab.write("told.csv", &typed(&runs));
            assert_mentions(&lab.succeeds("tell study.toml told.csv --dir state").stderr, &["4 new results"]);
        }
        assert_mentions(&lab.succeeds("tell study.toml told.csv --dir state").stderr, &["0 new results"]);
        assert!(suggest(&lab, "--dir state").rows.is_empty());
        if live {
            lab.succeeds("export plane --to state");
        }
        let summary = lab.summary("state");
        assert_eq!((&summary["state"], &summary["runs"]["succeeded"]), (&"finished".into(), &16.into()));
        assert_near(summary["stages"][0]["posterior"]["a"]["mean"].clone(), 0.6, 0.01);
    }
}

#[test]
fn suggestions_stay_pending_until_they_are_told_or_withdrawn() {
    let lab = without_simulator("runs = 5\ninitial = 3");
    assert_eq!(
        [suggest(&lab, "-n 2").text("run").concat(), suggest(&lab, "-n 1").text("run").concat()],
        ["12", "3"]
    );
    let first = suggest(&lab, "--pending");
    let (a, b) = (first.text("a"), first.text("b"));
    let told = format!(
        "run,status,a,b,sum,gap\n1,,{},{},1,0\n2,failed,{},{},,\n3,,{},{},,\n,,0.5,0.25,0.75,0.25\n",
        a[0], b[0], a[1], b[1], a[2], b[2]
    );
    lab.write("told.csv", &format!("{told}9,,0,0,0,0\n"));
    assert_mentions(
        &lab.exits(2, "tell study.toml told.csv").stderr,
        &["told.csv:6", "no run 9 was suggested"],
    );
    assert_eq!(suggest(&lab, "--pending"), first);

    lab.write("told.csv", &told);
    lab.succeeds("tell study.toml told.csv");
    assert_eq!(lab.table("plane-results/runs.csv").text("status"), ["succeeded", "failed", "succeeded"]);
    assert_eq!(suggest(&lab, "--pending").text("run"), ["3"]);
    lab.edit("told.csv", ",1,0\n", ",2,0\n");
    assert_mentions(
        &lab.exits(2, "tell study.toml told.csv").stderr,
        &["told.csv:2", "already has another result"],
    );

    assert_mentions(&lab.exits(2, "tell study.toml --withdraw 1").stderr, &["no pending suggestion"]);
    lab.succeeds("tell study.toml --withdraw 3");
    assert_eq!(suggest(&lab, "-n 9").text("run"), ["5", "6"]);
}

#[test]
fn a_told_result_can_be_completed_and_a_lowered_budget_holds() {
    let lab = Lab::new();
    lab.write(
        "study.toml",
        "parameters = { x1 = { min = 0, max = 1 }, x2 = { min = 0, max = 1 } }\nsimulator.builtin = 'banana'
stage = [{ goal = 'emulate', runs = 40, initial = 30 }]",
    );
    let suggested = lab.succeeds("suggest study.toml --dir out -n 1").stdout;
    let point = crate::support::Csv::parse(&suggested);
    for outputs in ["0.25,", "0.25,0.5"] {
        lab.write(
            "told.csv",
            &format!("run,x1,x2,y1,y2\n1,{},{},{outputs}\n", point.text("x1")[0], point.text("x2")[0]),
        );
        lab.succeeds("tell study.toml --dir out told.csv");
    }
    lab.edit("study.toml", "runs = 40, initial = 30", "runs = 10");
    assert_eq!(lab.run()["runs"]["succeeded"], 10);
    assert_eq!(lab.table("out/runs.csv").numbers("y2")[0], 0.5);
}
