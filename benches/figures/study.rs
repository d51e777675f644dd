//! Runs the real binary on a study in a scratch folder.

use std::path::PathBuf;
use std::process::Command;

use calibrant_common::table::{Table, Writer};
use calibrant_common::{Point, Space};
use serde_json::Value;

use crate::Fallible;

pub(crate) struct Trial(tempfile::TempDir);

/// An example's study file up to its first stage.
pub(crate) fn example(name: &str) -> Fallible<String> {
    let text = std::fs::read_to_string(format!("{}/examples/{name}/study.toml", env!("CARGO_MANIFEST_DIR")))?;
    Ok(text.split("[[stage]]").next().unwrap_or_default().to_owned())
}

/// The numbers in one column of some CSV.
pub(crate) fn column(csv: &[u8], name: &str) -> Fallible<Vec<f64>> {
    let mut reader = csv::Reader::from_reader(csv);
    let column = reader.headers()?.iter().position(|other| other == name).ok_or("no such column")?;
    reader.records().map(|row| Ok(row?[column].parse()?)).collect()
}

impl Trial {
    pub(crate) fn new(seed: u64, text: &str) -> Fallible<Self> {
        let trial = Self(tempfile::tempdir()?);
        trial.rewrite(seed, text)?;
        Ok(trial)
    }

    /// An example's study file up to its first stage, and then `rest`.
    pub(crate) fn of_example(name: &str, seed: u64, rest: &str) -> Fallible<Self> {
        Self::new(seed, &(example(name)? + rest))
    }

    pub(crate) fn rewrite(&self, seed: u64, text: &str) -> Fallible {
        Ok(std::fs::write(self.path("study.toml"), format!("seed = {seed}\n{text}"))?)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// The binary with `arguments`, which are split at spaces.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_calibrant"));
        command.args(arguments.split(' ')).current_dir(self.0.path());
        command
    }

    /// Its standard output, if it succeeds.
    pub(crate) fn call(&self, arguments: &str) -> Fallible<Vec<u8>> {
        let output = self.command(arguments).output()?;
        if output.status.success() {
            Ok(output.stdout)
        } else {
            Err(String::from_utf8_lossy(&output.stderr).into())
        }
    }

    /// Runs the study, and returns its summary.
    pub(crate) fn run(&self, workers: usize) -> Fallible<Value> {
        self.call(&format!("run study.toml --dir out --workers {workers}"))?;
        Ok(serde_json::from_slice(&std::fs::read(self.path("out/summary.json"))?)?)
    }

    pub(crate) fn write_points(&self, name: &str, space: &Space, points: &[Point]) -> Fallible {
        Ok(Writer::points(std::fs::File::create(self.path(name))?, space, points)?)
    }

    /// The points in one of the result files.
    pub(crate) fn points(&self, file: &str, space: &Space) -> Fallible<Vec<Point>> {
        Ok(Table::open(&self.path(file), &space.names().collect::<Vec<_>>())?.points(space)?)
    }

    /// Runs the study, and returns the planner's seconds for each decision that proposed runs.
    pub(crate) fn decision_times(&self, workers: usize) -> Fallible<Vec<f64>> {
        let mut command = self.command(&format!("run study.toml --dir out --workers {workers}"));
        let log = String::from_utf8(
            command.env("CALIBRANT_LOG", "calibrant_coordinator::planner=debug").output()?.stderr,
        )?;
        let decisions = log.lines().filter(|line| line.contains("decided") && !line.contains("wanted=0"));
        decisions.map(|line| Ok(line.rsplit_once("seconds=").ok_or(line)?.1.parse()?)).collect()
    }

    /// One column of a result file.
    pub(crate) fn results(&self, file: &str, name: &str) -> Fallible<Vec<f64>> {
        column(&std::fs::read(self.path("out").join(file))?, name)
    }

    /// One column of what `predict` says of `points`.
    pub(crate) fn predict(&self, space: &Space, points: &[Point], name: &str) -> Fallible<Vec<f64>> {
        self.write_points("at.csv", space, points)?;
        column(&self.call("predict study.toml --dir out --at at.csv")?, name)
    }
}
