//! `goal = "emulate"`: emulators that are accurate over the whole box.

use calibrant_common::study::Acquisition as AcquisitionName;
use calibrant_design::{Acquisition, Random};
use calibrant_emulator::{Points, Prediction};
use nalgebra::DVector;

use super::layout::Subject;
use super::model::{Model, Refit};
use super::{Advance, Fallible, Goal, Situation, State};
use crate::record::Conclusion;

pub(super) struct Emulate;

/// Reference points and candidates.
const SEARCH: (usize, usize) = (1000, 300);

impl Goal for Emulate {
    fn advance(&self, situation: &Situation, state: &mut State, random: &mut Random) -> Fallible<Advance> {
        let (model, uncertainty) = update(situation, state, Refit::WhenDue, random)?;
        let mut choose = |acquisition| {
            let search =
                |(references, candidates)| situation.domain.even_search(references, candidates, random);
            situation
                .choose(&model.surrogate(situation.study), acquisition, SEARCH, search)
                .map(Advance::Runs)
        };
        let advance = match situation.stage.acquisition() {
            _ if state.has_reached(situation, uncertainty, situation.stage.tolerance) => {
                Advance::Enough("tolerance")
            }
            AcquisitionName::Imse => choose(Acquisition::Imse)?,
            AcquisitionName::Maxvar => choose(Acquisition::Variance)?,
            AcquisitionName::Random => Advance::Runs(situation.domain.cover(situation.wanted, random)),
            _ => Advance::Runs(Points::new(situation.dimension())),
        };
        state.model = Some(model);
        Ok(advance)
    }

    fn conclude(
        &self,
        situation: &Situation,
        state: &mut State,
        random: &mut Random,
    ) -> Fallible<Conclusion> {
        let (model, uncertainty) = update(situation, state, Refit::Now, random)?;
        state.has_reached(situation, uncertainty, None);
        let mut conclusion = Conclusion::default();
        conclusion.find("remaining_uncertainty", uncertainty);
        conclusion.find("emulators", model.describe(situation.study));
        state.model = Some(model);
        Ok(conclusion)
    }
}

/// The model, and the worst output's typical sd as a share of its spread.
fn update(
    situation: &Situation,
    state: &mut State,
    refit: Refit,
    random: &mut Random,
) -> Fallible<(Model, f64)> {
    let model = state.update_model(
        situation,
        &Subject::Outputs((0..situation.study.outputs.len()).collect()),
        refit,
    )?;
    let uncertainty =
        model.predict(&situation.domain.cover(1000, random)).into_iter().map(unresolved).fold(0.0, f64::max);
    Ok((model, uncertainty))
}

/// The root of the share of an output's variance over some points that is the emulator's doubt.
pub(super) fn unresolved(prediction: Prediction) -> f64 {
    let (means, doubt) =
        (DVector::from_vec(prediction.means), DVector::from_vec(prediction.variances).mean());
    // The last term keeps the rounding of a constant output from counting.
    (doubt / (means.variance() + doubt + (1e-6 * means.amax()).powi(2) + 1e-100)).sqrt()
}
