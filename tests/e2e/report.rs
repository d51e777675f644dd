//! The report and the live page, as far as no browser is needed. `.ci/browser` has the rest.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Lab, assert_mentions, wait_until};

#[test]
fn verdicts_follow_the_diagnostics_and_users_markup_stays_text() {
    let lab = Lab::new();
    lab.write("model.sh", r#"[ $CALIBRANT_RUN != 1 ] || { echo '<script>log</script>' >&2; exit 1; }; echo "{\"<i>y\": $1, \"z\": $1}""#);
    lab.write(
        "study.toml",
        "name = '<b>study'\nparameters.a = { min = 0, max = 1 }\nunits.a = '<u>'\nsimulator.command = ['sh', 'model.sh', '{a}']
observations = { '<i>y' = { value = 0.5, sd = 0.05 }, z = { value = 0.52, sd = 0.05 } }\nstage = [{ goal = 'calibrate', runs = 12 }]",
    );
    lab.run();
    let report = lab.read("out/report.html");
    assert_mentions(
        &report,
        &[
            "&lt;b&gt;study",
            "&lt;i&gt;y",
            "a (&lt;u&gt;)",
            "&lt;script&gt;log",
            "Yes. The best fit",
            "Hardly.",
        ],
    );
    assert!(["<b>study", "<i>", "<u>", "<script>log", "NaN"].iter().all(|markup| !report.contains(markup)));

    lab.edit("study.toml", "value = 0.52", "value = 0.9");
    lab.succeeds("report study.toml --dir out");
    assert_mentions(
        &lab.read("out/report.html"),
        &["The answer so far", "No. The best fit has a chi-square of 32 "],
    );
}

#[test]
fn a_history_match_gets_its_projections() {
    let lab = Lab::new();
    lab.copy_example("sirs");
    lab.run();
    assert_mentions(
        &lab.read("out/report.html"),
        &["Minimum implausibility", "Optical depth", "Volume by wave", "Leave-one-out checks", "Workers"],
    );
}

#[test]
fn the_live_page_needs_its_token_and_only_reads() {
    let lab = Lab::new();
    let coordinator = lab.coordinator("");
    wait_until("the link is printed", || coordinator.stderr().contains("token="));
    let log = coordinator.stderr();
    let (address, query) =
        log.split("http://").nth(1).unwrap().lines().next().unwrap().split_once('/').unwrap();
    assert!(address.starts_with("127.0.0.1:"));
    let status = |request: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "{request} HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer[9..12].to_owned()
    };
    let requests = [
        format!("GET /overview{query}"),
        format!("GET /overview{query}0"),
        "GET /".to_owned(),
        format!("POST /{query}"),
    ];
    assert_eq!(requests.map(|request| status(&request)), ["200", "401", "401", "405"]);
}

#[test]
fn shells_get_completions_and_editors_a_schema() {
    let lab = Lab::new();
    assert_mentions(&lab.succeeds("completions bash").stdout, &["sensitivity", "--workers"]);
    let schema: serde_json::Value = serde_json::from_str(&lab.succeeds("schema").stdout).unwrap();
    assert_eq!(schema["definitions"]["Stage"]["required"], serde_json::json!(["goal", "runs"]));
}
