use std::path::PathBuf;

use calibrant_common::study::KnownRun;
use calibrant_coordinator::Scrutiny;
use clap::Args;
use serde_json::Value;

use super::local::Local;
use crate::display::{Grid, rounded, say};
use crate::failure::Failure;

/// Check each output's emulator, by leave-one-out or on held-out runs
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant validate study.toml --runs held-out.csv")]
pub(crate) struct Validate {
    #[command(flatten)]
    local: Local,
    /// Runs that the emulator has not seen: a table with the parameters and the outputs
    #[arg(long, value_name = "RUNS.csv")]
    runs: Option<PathBuf>,
    /// Print JSON, with every run's errors
    #[arg(long)]
    json: bool,
}

const LEGEND: &str = "\
sMSE is the squared error as a share of the output's variance, and coverage should be near 0.95.
The Mahalanobis distance should be near the number after it. For NLPD and Dawid, lower is better.
Lost matches are runs that meet their target but would have been ruled out.";

impl Validate {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let record = self.local.read().await?;
        let held_out = self.runs.as_deref().map(|path| KnownRun::open(path, &record.study)).transpose()?;
        if held_out.as_ref().is_some_and(|runs| !runs.iter().any(KnownRun::succeeded)) {
            return Err(Failure::bad_input("the held-out table has no run with an output"));
        }
        let report = Scrutiny::new(&record)?.validate(held_out.as_deref());
        if self.json {
            return Ok(say(format!("{report:#}"))?);
        }
        let mut grid = Grid::new(&[
            "output",
            "runs",
            "RMSE",
            "sMSE",
            "coverage",
            "Mahalanobis",
            "NLPD",
            "Dawid",
            "lost matches",
            "verdict",
        ]);
        for (name, one) in report["outputs"].as_object().into_iter().flatten() {
            let figure = |key: &str| one[key].as_f64().map_or("-".to_owned(), |value| rounded(value, 3));
            let count = |value: &Value| value.as_u64().map_or("-".to_owned(), |count| count.to_string());
            let verdict = match one["verdict"].as_str().unwrap_or("") {
                "widened" => format!("widen sd {}-fold", figure("widening")),
                other => other.to_owned(),
            };
            grid.row(vec![
                name.clone(),
                count(&one["runs"]),
                figure("rmse"),
                figure("standardised_mse"),
                figure("coverage"),
                format!("{} / {}", figure("mahalanobis"), one["mahalanobis_expected"]),
                figure("nlpd"),
                figure("dawid"),
                count(&one["wrongly_ruled_out"]),
                verdict,
            ]);
        }
        Ok(say(format!("Diagnostics, {}:\n\n{grid}\n{LEGEND}", report["method"].as_str().unwrap_or("")))?)
    }
}
