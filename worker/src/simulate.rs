//! One attempt at one run, whatever the kind of simulator.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use calibrant_common::{Files, Method, Point, Simulator, did_you_mean, limits};
use indexmap::IndexMap;

use crate::{builtin, command, umbridge};

/// Values by name, in the simulator's order.
pub type Outputs = IndexMap<String, f64>;

/// A simulator with its files.
#[derive(Debug, Clone)]
pub struct Package {
    pub simulator: Simulator,
    pub files: Files,
}

#[derive(Debug, Clone)]
pub struct Task {
    pub run: u64,
    pub seed: u64,
    pub point: Point,
}

#[derive(Debug, Clone, Default)]
pub struct Outcome {
    /// All that the simulator gave, wanted or not. NaN stands for a value that cannot be used.
    pub outputs: Outputs,
    pub failure: Option<String>,
    /// It was ended by SIGTERM or SIGKILL from someone other than the worker.
    pub(crate) terminated: bool,
    /// The end of what it printed.
    pub log: String,
    /// The run's folder, if it was kept.
    pub folder: Option<PathBuf>,
    pub duration: Duration,
}

impl Outcome {
    pub(crate) fn failed(cause: impl Into<String>) -> Self {
        Self { failure: Some(cause.into()), ..Self::default() }
    }

    /// Takes what the simulator answered. It has succeeded if any wanted output has a value.
    pub(crate) fn settle(&mut self, simulator: &Simulator, answer: Result<Outputs, String>) {
        match answer {
            Err(cause) => self.failure = Some(cause),
            Ok(outputs) => {
                self.outputs = outputs;
                self.outputs
                    .values_mut()
                    .filter(|value| value.abs() >= limits::MAGNITUDE || simulator.missing.contains(value))
                    .for_each(|value| *value = f64::NAN);
                if !simulator
                    .outputs
                    .iter()
                    .any(|name| self.outputs.get(name).is_some_and(|value| !value.is_nan()))
                {
                    self.failure = Some(
                        self.absences(simulator, 3).unwrap_or("no output has a finite value".to_owned()),
                    );
                }
            }
        }
    }

    /// Names the first `most` wanted outputs that the simulator did not mention, if there are any.
    pub fn absences(&self, simulator: &Simulator, most: usize) -> Option<String> {
        let absent: Vec<&String> =
            simulator.outputs.iter().filter(|name| !self.outputs.contains_key(*name)).collect();
        let unwanted = || {
            self.outputs
                .keys()
                .take(2000)
                .filter(|name| !simulator.outputs.contains(name))
                .map(String::as_str)
        };
        let mut lines: Vec<String> = absent
            .iter()
            .take(most)
            .map(|name| format!("the simulator gave no output `{name}`{}", did_you_mean(name, unwanted())))
            .collect();
        lines.extend(
            (absent.len() > most).then(|| format!("and {} more outputs are missing", absent.len() - most)),
        );
        (!lines.is_empty()).then(|| lines.join("\n"))
    }
}

/// Makes the run, in a new folder under `work` if it needs one. Dropping the future ends the simulator.
pub async fn simulate(package: &Package, task: &Task, work: &Path) -> Outcome {
    let (simulator, start) = (&package.simulator, Instant::now());
    let mut outcome = Outcome::default();
    match &simulator.method {
        Method::Builtin(name) => {
            if let Some(median) = simulator.delay {
                tokio::time::sleep(builtin::delay(median, task.seed)).await;
            }
            let value = |wanted: &String| {
                simulator
                    .parameters
                    .iter()
                    .zip(&task.point.0)
                    .find(|(name, _)| *name == wanted)
                    .map(|(_, value)| *value)
            };
            let inputs: Option<Vec<f64>> = name.parameters().iter().map(value).collect();
            let outputs = inputs.map(|inputs| {
                name.outputs().into_iter().zip(builtin::evaluate(*name, &inputs, task.seed)).collect()
            });
            outcome.settle(
                simulator,
                outputs.ok_or("a parameter of the built-in simulator is missing".to_owned()),
            );
        }
        Method::Command(program) => outcome = command::run(package, program, task, work).await,
        Method::Umbridge(server) => {
            outcome.settle(simulator, umbridge::evaluate(server, &task.point, simulator.timeout).await)
        }
    }
    Outcome { duration: start.elapsed(), ..outcome }
}
