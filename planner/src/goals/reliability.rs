//! How far a posterior or a region can be relied on, and the warnings that say so.

use calibrant_design::Random;
use calibrant_emulator::Points;

use super::confirmation::Trials;
use super::focusing::FocusedAnswer;
use super::sequential::{AnswerSurvey, SKETCH};
use crate::decision::{Context, Memory};
use crate::domain::FeasibilityBoundary;
use crate::findings::{Conclusion, Confirmation, NumericalNoise};
use crate::model::Model;

/// More runs have stopped helping when this share of the emulator's variance is numerical noise.
const MOSTLY_NOISE: f64 = 0.6;
/// Noise that leaves less uncertainty than this needs no mention.
const NOTICEABLE: f64 = 0.05;
/// The samples' own error counts when they are worth less than this share of independent ones.
const DISAGREEING: f64 = 0.1;

pub(super) struct Reliability {
    /// The emulators' own figure, raised by what the trials, the sampler and the failing region add.
    pub(super) uncertainty: f64,
    pub(super) has_converged: bool,
    confirmation: Confirmation,
    noise: Option<NumericalNoise>,
    /// What the samples are worth, if the sampler's populations disagree.
    disagreement: Option<f64>,
}

/// An answer's samples and what its model says of them.
pub(super) struct Estimate {
    pub(super) points: Points,
    pub(super) effective_size: f64,
    pub(super) uncertainty: f64,
    pub(super) has_converged: bool,
    /// The uncertainty without numerical noise, if that noise is most of it.
    pub(super) without_noise: Option<f64>,
}

impl Estimate {
    pub(super) fn focused(answer: FocusedAnswer, has_converged: bool) -> Self {
        let has_stalled =
            has_converged && answer.noise_share > MOSTLY_NOISE && answer.uncertainty > NOTICEABLE;
        Self {
            points: answer.points,
            effective_size: answer.effective_size,
            uncertainty: answer.uncertainty,
            has_converged,
            without_noise: has_stalled.then_some(answer.smooth_uncertainty),
        }
    }
}

impl Reliability {
    /// An answer with a remaining uncertainty above `rough` is not to be used.
    pub(super) fn new(
        context: &Context,
        memory: &Memory,
        (model, survey): (&Model, &dyn AnswerSurvey),
        estimate: &Estimate,
        rough: f64,
        random: &mut Random,
    ) -> Self {
        let draws = estimate.points.select(0..estimate.points.len().min(SKETCH));
        let trials =
            Trials::assess(context, model, &memory.trials, &draws, &|points| survey.log_density(points));
        let (confirmation, tested) = trials.conclude(estimate.uncertainty);
        let disagreement =
            Some(estimate.effective_size).filter(|size| *size < DISAGREEING * estimate.points.len() as f64);
        // The shares of ten equal bins, measured by n draws, err by about 2.4/√n together.
        let by_sampling = disagreement.map_or(0.0, |size| (2.0 * 2.4 / size.sqrt()).min(2.0));
        let by_failures = FeasibilityBoundary::survey(context, &draws, random).doubt;
        let noise = estimate.without_noise.filter(|_| !confirmation.failed).map(|uncertainty_without| {
            NumericalNoise {
                uncertainty_without,
                usable: uncertainty_without.max(by_sampling) + by_failures <= 2.0 * rough
                    && confirmation.passed,
            }
        });
        let uncertainty = tested.max(by_sampling) + by_failures;
        Self { uncertainty, has_converged: estimate.has_converged, confirmation, noise, disagreement }
    }

    /// Whether the remaining uncertainty is something that more runs would lower.
    pub(super) fn calls_for_runs(&self) -> bool {
        self.noise.is_none()
    }

    pub(super) fn report(self, conclusion: &mut Conclusion) {
        if self.confirmation.failed {
            conclusion.warnings.push(format!(
                "The {} runs that were drawn from the answer did not come out as predicted: the emulator erred \
                 by {:.1} times its own sd. Do not rely on the answer yet. Raise `runs` and run again.",
                self.confirmation.runs, self.confirmation.rms_standardised_error
            ));
        }
        if let Some(noise) = self.noise {
            let advice = if noise.usable {
                "The emulator averages over it, so the answer can be used."
            } else {
                "It is too large beside the observations' errors for the answer to be used."
            };
            conclusion.warnings.push(format!(
                "The remaining uncertainty has stalled on numerical noise in the outputs, so more runs will not \
                 lower it. {advice} To remove the noise, have the simulator print more digits or use tighter \
                 tolerances. If runs at the same parameters differ, set `stochastic = true` under [simulator]."
            ));
        }
        if let Some(size) = self.disagreement {
            conclusion.warnings.push(format!(
                "The sampler's independent populations still disagree, so the samples are worth only {size:.0} \
                 independent ones and the intervals are imprecise. A log scale or narrower ranges may help."
            ));
        }
        conclusion.findings.converged = Some(self.has_converged);
        conclusion.findings.confirmation = Some(self.confirmation);
        conclusion.findings.numerical_noise = self.noise;
    }
}
