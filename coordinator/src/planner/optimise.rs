//! `goal = "optimise"`: the parameters at which one output is largest or smallest.

use calibrant_common::study::Acquisition;
use calibrant_design::{Objective, Promise, Random, sample_below};
use calibrant_emulator::Points;
use nalgebra::DVector;
use serde_json::{Value, json};

use super::description::{in_own_units, named};
use super::layout::Subject;
use super::model::{Model, Refit};
use super::{Advance, Fallible, Goal, Situation, State};
use crate::record::Conclusion;

pub(super) struct Optimise;

/// The usual margin, as a share of the output's sd over the runs.
const USUAL_MARGIN: f64 = 0.01;
const CUTOFF: f64 = 3.0;
const MOST_PEAKS: usize = 20;

/// The objective's emulator, and its output's place and sd.
struct Landscape {
    model: Model,
    output: usize,
    maximise: bool,
    spread: f64,
}

impl Landscape {
    fn new(situation: &Situation, state: &mut State, refit: Refit) -> Fallible<Self> {
        let (output, maximise) =
            situation.study.objective(situation.stage).ok_or("there is nothing to optimise")?;
        let model = state.update_model(situation, &Subject::Objective(output), refit)?;
        let values = DVector::from_column_slice(model.processes[0].outputs());
        let spread = values.variance().sqrt().max(1e-9 * values.amax()).max(1e-60);
        Ok(Self { model, output, maximise, spread })
    }

    /// Expected improvement needs no margin unless one is given, and the others do.
    fn objective(&self, situation: &Situation, needs_margin: bool) -> Objective {
        let usual = if needs_margin { USUAL_MARGIN * self.spread } else { 0.0 };
        Objective::new(
            self.model.processes[0].clone(),
            self.maximise,
            situation.stage.margin.unwrap_or(usual),
        )
    }

    /// The largest expected improvement, as a share of the output's sd.
    fn uncertainty(&self, situation: &Situation, random: &mut Random) -> f64 {
        self.objective(situation, false).expected_gain(&situation.domain.uniform(), random) / self.spread
    }

    fn describe(&self, situation: &Situation, unit: &[f64]) -> Value {
        let at = &self.model.predict(&Points::from_rows(unit.len(), [unit]))[0];
        let (value, sd) =
            in_own_units((at.means[0], at.variances[0]), situation.study.logged_outputs()[self.output]);
        json!({ "parameters": named(&situation.study.space, unit), "value": value, "sd": sd })
    }

    /// The best run: by its own value, or by the emulator's mean where runs are noisy.
    fn best(&self, situation: &Situation) -> Value {
        let (study, sign) = (situation.study, if self.maximise { 1.0 } else { -1.0 });
        if study.stochastic {
            return self.describe(situation, self.objective(situation, false).best_run());
        }
        let own = situation
            .record
            .runs
            .iter()
            .filter_map(|run| Some((&run.point, run.ending.as_ref()?.outputs[self.output])));
        let runs = own.chain(study.previous_runs.iter().map(|run| (&run.point, run.outputs[self.output])));
        let usable = runs.filter(|(_, value)| !value.is_nan() && !study.missing.contains(value));
        usable.max_by(|a, b| (sign * a.1).total_cmp(&(sign * b.1))).map_or(Value::Null, |(point, value)| {
            let parameters =
                study.space.names().map(str::to_owned).zip(point.0.iter().map(|&value| value.into()));
            json!({ "parameters": Value::Object(parameters.collect()), "value": value })
        })
    }
}

impl Goal for Optimise {
    fn advance(&self, situation: &Situation, state: &mut State, random: &mut Random) -> Fallible<Advance> {
        let (stage, landscape) = (situation.stage, Landscape::new(situation, state, Refit::WhenDue)?);
        let advance =
            if state.has_reached(situation, landscape.uncertainty(situation, random), stage.tolerance) {
                Advance::Enough("tolerance")
            } else {
                let promise = match stage.acquisition() {
                    Acquisition::ProbabilityOfImprovement => Promise::Improvement(0),
                    Acquisition::HistoryMatch => Promise::Matching,
                    _ => Promise::Improvement(stage.power.unwrap_or(1)),
                };
                let objective =
                    landscape.objective(situation, stage.acquisition() != Acquisition::ExpectedImprovement);
                let (how, runs) = ((promise, situation.imputation()), (&situation.pending, &situation.taken));
                Advance::Runs(objective.choose(
                    &situation.domain.uniform(),
                    how,
                    runs,
                    situation.wanted,
                    random,
                )?)
            };
        state.model = Some(landscape.model);
        Ok(advance)
    }

    fn conclude(
        &self,
        situation: &Situation,
        state: &mut State,
        random: &mut Random,
    ) -> Fallible<Conclusion> {
        let (landscape, domain) =
            (Landscape::new(situation, state, Refit::Now)?, &situation.domain.uniform());
        let (objective, uncertainty) =
            (landscape.objective(situation, true), landscape.uncertainty(situation, random));
        state.has_reached(situation, uncertainty, None);
        let score = |points: &Points, _| {
            let outside = |(implausibility, excess): (f64, f64)| {
                implausibility + if excess > 0.0 { CUTOFF + excess } else { 0.0 }
            };
            objective.implausibility(points).into_iter().zip(domain.excess(points)).map(outside).collect()
        };
        let region =
            sample_below(domain, &score, CUTOFF, &situation.data.inputs, situation.stage.samples(), random);
        let samples = region.points.iter().map(|unit| situation.study.space.point_at(unit)).collect();
        let mut conclusion = Conclusion { samples, ..Conclusion::default() };
        let peaks = objective.peaks(domain, &region.points);
        conclusion.find("output", situation.study.outputs[landscape.output].as_str());
        conclusion.find("best", landscape.best(situation));
        conclusion.find(
            "optima",
            peaks.iter().take(MOST_PEAKS).map(|peak| landscape.describe(situation, peak)).collect::<Vec<_>>(),
        );
        conclusion.find("volume", region.volume);
        conclusion.find("remaining_uncertainty", uncertainty);
        state.model = Some(landscape.model);
        Ok(conclusion)
    }
}
