//! Outputs that cannot be taken as they are: wild ones, and missing ones that a mixture needs.

use std::sync::OnceLock;

use calibrant_emulator::{Points, Process, Recipe};

/// A value is wild if it is this many times the range of the others away from them.
const WILD: f64 = 10.0;
/// With fewer values, their range says too little.
const LEAST_VALUES: usize = 8;
/// The runs from which missing outputs are inferred.
const MOST_EXAMPLES: usize = 200;

/// The interval outside which an output's values are taken for glitches.
#[derive(Debug, Clone, Copy)]
pub(super) struct Fence(f64, f64);

impl Fence {
    pub(super) const NONE: Self = Self(f64::NEG_INFINITY, f64::INFINITY);

    /// The range of all values but the most extreme thirtieth at each end, and of the `observed`
    /// one, widened on both sides. An output that is otherwise constant gets no fence.
    pub(super) fn around(values: impl Iterator<Item = f64>, observed: Option<f64>) -> Self {
        let mut values: Vec<f64> = values.filter(|value| !value.is_nan()).collect();
        values.sort_by(f64::total_cmp);
        let spared = values.len().div_ceil(30);
        match values.get(spared..values.len().saturating_sub(spared)).filter(|_| values.len() >= LEAST_VALUES)
        {
            Some(&[low, .., high]) if low < high => {
                let (low, high) = (low.min(observed.unwrap_or(low)), high.max(observed.unwrap_or(high)));
                Self(low - WILD * (high - low), high + WILD * (high - low))
            }
            _ => Self::NONE,
        }
    }

    pub(super) fn excludes(self, value: f64) -> bool {
        value < self.0 || value > self.1
    }
}

/// Fills in a run's missing outputs with what an emulator of each expects there.
pub(super) struct Mender {
    inputs: Points,
    runs: Vec<Vec<f64>>,
    /// For each output, fitted when it is first needed.
    emulators: Vec<OnceLock<Option<Process>>>,
}

impl Mender {
    pub(super) fn new(inputs: &Points, runs: &[Vec<f64>]) -> Self {
        let latest = runs.len().saturating_sub(MOST_EXAMPLES)..runs.len();
        let emulators = runs.first().into_iter().flatten().map(|_| OnceLock::new()).collect();
        Self { inputs: inputs.select(latest.clone()), runs: runs[latest].to_vec(), emulators }
    }

    pub(super) fn mend(&self, input: &[f64], run: &mut [f64]) {
        for (output, value) in run.iter_mut().enumerate().filter(|(_, value)| value.is_nan()) {
            let fit = || {
                let known = || (0..self.runs.len()).filter(|&run| !self.runs[run][output].is_nan());
                Recipe::default()
                    .fit(
                        &self.inputs.select(known()),
                        &known().map(|run| self.runs[run][output]).collect::<Vec<_>>(),
                        None,
                    )
                    .ok()
            };
            if let Some(emulator) = self.emulators[output].get_or_init(fit) {
                *value = emulator.project(&Points::from_rows(input.len(), [input])).prediction().means[0];
            }
        }
    }
}
