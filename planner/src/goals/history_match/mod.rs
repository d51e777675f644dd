//! `goal = "history-match"`: the region of parameters that could match the observations.
//!
//! Each wave starts with a refit, and only the latest emulators define the region. So what an
//! overconfident early wave ruled out is not lost for good.

mod conflict;
mod waves;

use calibrant_common::study;
use calibrant_design::{Acquisition, LevelSet, Random, Region, Survey, sample_below};
use calibrant_emulator::Points;

use super::{Advance, Goal};
use crate::Fallible;
use crate::decision::{Context, SearchSize, StageState};
use crate::domain::FeasibilityBoundary;
use crate::findings::{Answer, Conclusion, Findings, HistoryMatch, Marginal, StopReason, Wave};
use crate::model::{Model, Refit};

pub(super) struct Match;

const SEARCH: SearchSize = SearchSize { references: 600, candidates: 200 };
/// Once only this share of the region is expected to be wrong, the emulators' variance is small
/// beside the other errors, and more runs would change little.
const USUAL_TOLERANCE: f64 = 0.01;
/// With a larger share expected to be wrong, the region gets a warning.
const VAGUE: f64 = 0.3;

impl Goal for Match {
    fn advance(&self, context: &Context, state: &mut StageState, random: &mut Random) -> Fallible<Advance> {
        let stage = context.stage;
        let domain = &context.domain.uniform();
        let next_end = |last: &Wave| last.runs + stage.wave(&context.study.space);
        let ends_wave =
            state.memory.waves.last().is_none_or(|last| context.record.ended.len() >= next_end(last));
        let model = state.take_model(context, if ends_wave { Refit::Now } else { Refit::WhenDue })?;
        let region = model.region(stage);
        let (survey, uncertainty) = survey(context, state, &model, &region, random);

        if ends_wave {
            let forecasts = waves::forecast_ranges(context, &model, &region, random);
            let wave = waves::describe(context, &model, region.volume(domain, &survey), uncertainty);
            state.memory.waves.push(Wave { forecasts, ..wave });
            state.memory.settled = waves::have_settled(context, &state.memory.waves, &region, random);
        }

        let boundary = FeasibilityBoundary::survey(context, &survey, random);
        let tolerance = stage.tolerance.or(Some(USUAL_TOLERANCE));
        let is_precise = state.has_reached(context, uncertainty + boundary.doubt, tolerance);
        let advance = match state.memory.waves.last().filter(|_| state.memory.settled) {
            Some(last) if last.volume == 0.0 => Advance::Enough(StopReason::Empty),
            Some(_) => Advance::Enough(StopReason::ForecastsStable),
            None if is_precise => Advance::Enough(StopReason::Tolerance),
            None => {
                let chosen = choose(context, &region, &survey, random)?;
                Advance::Runs(boundary.include(chosen, uncertainty, context.wanted))
            }
        };
        state.model = Some(model);
        Ok(advance)
    }

    fn conclude(
        &self,
        context: &Context,
        state: &mut StageState,
        random: &mut Random,
    ) -> Fallible<Conclusion> {
        let model = state.take_model(context, Refit::Now)?;
        let region = model.region(context.stage);
        let (_, uncertainty) = survey(context, state, &model, &region, random);
        state.ends_with(context, uncertainty);
        let found = sample(context, &region, context.stage.samples(), random);
        state.memory.waves.retain(|wave| wave.runs < context.record.ended.len());
        state.memory.waves.push(waves::describe(context, &model, found.volume, uncertainty));
        state.memory.settled = false;

        let mut conclusion =
            Conclusion { samples: context.in_own_units(&found.points), ..Conclusion::default() };
        let mut answer = HistoryMatch {
            volume: found.volume,
            volume_error: found.volume_error,
            waves: state.memory.waves.len(),
            cutoff: region.cutoff(),
            by_wave: state.memory.waves.clone(),
            emulators: model.describe(),
            ..HistoryMatch::default()
        };
        if found.points.is_empty() {
            conclusion.stopped_because = StopReason::Empty;
            answer.conflict = conflict::find(context, &model, &region, &found.lowest);
            conclusion.warnings.push(conflict::explain(answer.conflict.as_ref()));
        } else {
            answer.ranges = Marginal::of_each(&context.study.space, &conclusion.samples);
            answer.remaining_uncertainty = Some(uncertainty);
            answer.effective_sample_size = Some(found.effective_size.round() as u64);
            if uncertainty > VAGUE {
                conclusion.warnings.push(format!(
                    "About {:.0}% of the region is expected not to match: the emulators are too vague to \
                     rule it out. Raise `runs` and run again.",
                    100.0 * uncertainty.min(1.0)
                ));
            }
        }
        conclusion.findings = Findings::of(Answer::HistoryMatch(Box::new(answer)));
        state.model = Some(model);
        Ok(conclusion)
    }
}

/// The survey, and the share of the region that may be wrong: all of it while an output sits out.
fn survey(
    context: &Context,
    state: &mut StageState,
    model: &Model,
    region: &Region,
    random: &mut Random,
) -> (Survey, f64) {
    let survey = region.survey(&context.domain.uniform(), state.memory.proposal.as_ref(), random);
    state.memory.proposal = Some(survey.proposal().clone());
    let is_complete = region.surrogate().directions() == model.outputs().len();
    let uncertainty = if is_complete { survey.remaining_uncertainty() } else { 1.0 };
    (survey, uncertainty)
}

fn choose(context: &Context, region: &Region, survey: &Survey, random: &mut Random) -> Fallible<Points> {
    let domain = &context.domain.uniform();
    if context.stage.acquisition() == study::Acquisition::Maximin || region.surrogate().directions() == 0 {
        return Ok(region.spread(domain, survey, &context.taken, context.wanted));
    }
    let search = |size: SearchSize| region.search(domain, survey, (size.references, size.candidates), random);
    context.choose(region.surrogate(), Acquisition::Boundary, SEARCH, search)
}

/// Uniform samples of the part of the region that is inside the stage's domain.
fn sample(context: &Context, region: &Region, count: usize, random: &mut Random) -> LevelSet {
    let score = |points: &Points, level| {
        let outside = |(implausibility, excess): (f64, f64)| {
            if excess > 0.0 { implausibility.max(region.cutoff()) + excess + 1e-9 } else { implausibility }
        };
        region
            .implausibility(points, level)
            .into_iter()
            .zip(context.domain.excess(points))
            .map(outside)
            .collect()
    };
    sample_below(&context.domain.uniform(), &score, region.cutoff(), &context.runs.inputs, count, random)
}
