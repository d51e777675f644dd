//! Missing outputs that a mixture of outputs needs.

use std::sync::OnceLock;

use calibrant_emulator::{Points, Process, Recipe};

/// The latest so many runs are those from which missing outputs are inferred.
const MOST_EXAMPLES: usize = 200;

/// Fills in a run's missing outputs with what an emulator of each expects there.
pub(super) struct Imputer {
    inputs: Points,
    runs: Vec<Vec<f64>>,
    /// For each output, fitted when it is first needed.
    emulators: Vec<OnceLock<Option<Process>>>,
}

impl Imputer {
    pub(super) fn new(inputs: &Points, runs: &[Vec<f64>]) -> Self {
        let latest = runs.len().saturating_sub(MOST_EXAMPLES)..runs.len();
        let emulators = runs.first().into_iter().flatten().map(|_| OnceLock::new()).collect();
        Self { inputs: inputs.select(latest.clone()), runs: runs[latest].to_vec(), emulators }
    }

    pub(super) fn impute(&self, input: &[f64], run: &mut [f64]) {
        for (output, value) in run.iter_mut().enumerate().filter(|(_, value)| value.is_nan()) {
            if let Some(emulator) = self.emulators[output].get_or_init(|| self.fit(output)) {
                *value = emulator.project(&Points::from_rows(input.len(), [input])).prediction().means[0];
            }
        }
    }

    fn fit(&self, output: usize) -> Option<Process> {
        let known = (0..self.runs.len()).filter(|&run| !self.runs[run][output].is_nan());
        let values: Vec<f64> = known.clone().map(|run| self.runs[run][output]).collect();
        Recipe::default().fit(&self.inputs.select(known), &values, None).ok()
    }
}
