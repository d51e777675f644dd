//! A stage's last runs, drawn from its answer, as a test of emulators that have not seen them.

use calibrant_emulator::Points;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::layout::Subject;
use super::model::{Model, Refit};
use super::{Fallible, Situation};
use crate::record::Conclusion;

/// The emulator fails if its errors' root mean square is more of its own sds than this.
const TOO_LARGE: f64 = 2.0;

/// It is stored once the checks have been proposed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Checks {
    /// The study's runs before them.
    pub(super) after: usize,
    /// The stage's `runs` then. With more, the stage goes on and is checked anew.
    pub(super) budget: usize,
    pub(super) stopped_because: String,
}

impl Checks {
    pub(super) fn report(&self, situation: &Situation, conclusion: &mut Conclusion) -> Fallible<()> {
        let (study, data) = (situation.study, &situation.data);
        let (checks, earlier): (Vec<usize>, Vec<usize>) =
            (0..data.len()).partition(|&run| data.numbers[run] as usize > self.after);
        let subject = Subject::Outputs((0..study.outputs.len()).collect());
        let model = Model::update(None, None, study, &data.only(&earlier), &subject, Refit::Now)?;
        let points: Points = data.inputs.select(checks.iter().copied());
        let mut errors = Vec::new();
        for (one, &output) in model.predict(&points).iter().zip(&model.layout.outputs) {
            let error = |(slot, &run): (usize, &usize)| {
                (data.outputs[run][output] - one.means[slot]) / (one.variances[slot] + one.noise[slot]).sqrt()
            };
            errors.extend(checks.iter().enumerate().map(error).filter(|error| error.is_finite()));
        }
        let size = (errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64).sqrt();
        let coverage = errors.iter().filter(|error| error.abs() < 1.96).count() as f64 / errors.len() as f64;
        conclusion.find(
            "checks",
            json!({ "runs": checks.len(), "coverage": coverage, "rms_standardised_error": size }),
        );
        if size > TOO_LARGE {
            conclusion.warnings.push(format!("On the {} check runs, the emulator erred by {size:.1} times its own sd, so it is too sure of itself. Raise `runs` and run again.", checks.len()));
        }
        Ok(())
    }
}
