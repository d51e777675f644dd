//! `goal = "screen"`: which parameters matter, by Morris's elementary effects.
//!
//! The memory holds only where each path begins among the runs, and the effects are read off the runs.

use std::ops::Range;

use calibrant_common::study::{Acquisition, Goal as GoalName};
use calibrant_design::{Effects, Morris, Random};
use calibrant_emulator::Points;
use nalgebra::DVector;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{Advance, Fallible, Goal, Situation, State};
use crate::record::{Conclusion, StudyRecord};

pub(super) struct Screen;

/// The sd of a departure that does not matter, as a share of the output's.
const USUAL_TOLERANCE: f64 = 0.05;
/// With more outputs, the summary leaves out the effects on each.
const MOST_LISTED: usize = 50;
const FEW_PATHS: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Effect {
    None,
    Linear,
    Nonlinear,
}

/// Each parameter's effect, by the last screening that has finished.
pub(super) fn screened(record: &StudyRecord) -> Option<Vec<Effect>> {
    let stage = (0..record.stage()).rfind(|&stage| record.study.stages[stage].goal == GoalName::Screen)?;
    let inputs = record.stages[stage].conclusion.as_ref()?.findings.get("inputs")?;
    record.study.space.names().map(|name| Effect::deserialize(&inputs[name]["effect"]).ok()).collect()
}

impl Goal for Screen {
    fn has_initial_design(&self) -> bool {
        false
    }

    fn advance(&self, situation: &Situation, state: &mut State, random: &mut Random) -> Fallible<Advance> {
        let (stage, paths) = (situation.stage, &mut state.memory.paths);
        if !situation.pending.is_empty() {
            return Ok(Advance::Wait);
        }
        let (morris, readings) = (Morris::new(stage.levels()), read(situation, paths));
        let sequential = stage.acquisition() == Acquisition::Sequential;
        let is_open = |input: &usize| {
            !sequential || readings.iter().all(|output| output.effect(*input) < Effect::Nonlinear)
        };
        let open: Vec<usize> = (0..situation.dimension()).filter(is_open).collect();
        // A stochastic simulator runs each path's start twice, which measures its noise.
        let repeats = usize::from(situation.study.stochastic);
        let length = open.len() + 1 + repeats;
        let wanted = if sequential {
            (situation.wanted / length).max(if paths.is_empty() { 2 } else { 1 })
        } else {
            usize::MAX
        };
        let count = wanted.min(stage.trajectories().saturating_sub(paths.len())).min(situation.left / length);
        if open.is_empty() || paths.len() >= stage.trajectories() {
            return Ok(Advance::Enough("screened"));
        } else if count == 0 {
            return Ok(Advance::Enough("runs"));
        }
        let starts = morris.starts(
            situation.dimension(),
            stage.trajectories(),
            &mut Random::new(situation.study.seed, u64::MAX / 2),
        );
        let mut runs = Points::new(situation.dimension());
        for start in starts.iter().skip(paths.len()).take(count) {
            let first = situation.record.runs.len() + runs.len();
            paths.push(first..first + length);
            (0..repeats).for_each(|_| runs.push(start));
            runs.append(&morris.path(start, &open, random));
        }
        Ok(Advance::Exactly(runs))
    }

    fn conclude(&self, situation: &Situation, state: &mut State, _: &mut Random) -> Fallible<Conclusion> {
        let (study, readings) = (situation.study, read(situation, &state.memory.paths));
        let (mut conclusion, mut inputs) = (Conclusion::default(), Map::new());
        for (input, name) in study.space.names().enumerate() {
            let describe = |reading: &Reading| {
                let Effects { count, mu, mu_star, sigma, .. } = reading.effects[input];
                json!({ "mu": mu, "mu_star": mu_star, "sigma": sigma, "effect": reading.effect(input), "effects": count })
            };
            let weight = |output: usize| {
                (
                    readings[output].effect(input),
                    (readings[output].effects[input].mu_star / readings[output].spread).max(0.0),
                )
            };
            let telling = (0..readings.len())
                .reduce(|best, next| if weight(next) > weight(best) { next } else { best })
                .unwrap_or(0);
            let mut found = describe(&readings[telling]);
            found["output"] = study.outputs[telling].as_str().into();
            if (2..=MOST_LISTED).contains(&readings.len()) {
                found["by_output"] =
                    Value::Object(study.outputs.iter().cloned().zip(readings.iter().map(describe)).collect());
            }
            if readings.iter().all(|reading| reading.effects[input].count < 2) {
                found["effect"] = json!(Effect::Nonlinear);
                conclusion
                    .warnings
                    .push(format!("Too few runs succeeded to judge `{name}`, so it is kept as nonlinear."));
            }
            inputs.insert(name.to_owned(), found);
        }
        if state.memory.paths.len() < FEW_PATHS && inputs.values().any(|found| found["effect"] != "nonlinear")
        {
            conclusion.warnings.push(
                "So few paths can miss an interaction or a bend. Raise `runs` and run again.".to_owned(),
            );
        }
        conclusion.find("inputs", inputs);
        conclusion.find("trajectories", state.memory.paths.len());
        Ok(conclusion)
    }
}

/// What the paths say of one output.
struct Reading {
    /// For each input.
    effects: Vec<Effects>,
    /// The output's sd over the paths.
    spread: f64,
    /// The variance of a departure that does not matter, and that of a run's noise.
    gamma: f64,
    noise: f64,
    morris: Morris,
}

impl Reading {
    fn effect(&self, input: usize) -> Effect {
        let Effects { count, mu, sigma, .. } = self.effects[input];
        let chance = 2.0 * (2.0 * self.noise / count as f64).sqrt() / self.morris.step();
        if sigma * sigma > self.morris.threshold(count, self.gamma + self.noise) {
            Effect::Nonlinear
        } else if mu.abs() > (12.0 * self.gamma).sqrt() + chance {
            // A slope μ over the unit interval gives the variance μ²/12.
            Effect::Linear
        } else {
            Effect::None
        }
    }
}

fn read(situation: &Situation, paths: &[Range<usize>]) -> Vec<Reading> {
    let (study, stage, data) = (situation.study, situation.stage, &situation.data);
    let mut places = vec![None; situation.record.runs.len()];
    for (place, number) in data.numbers.iter().enumerate().filter(|(_, number)| **number > 0) {
        places[*number as usize - 1] = Some(place);
    }
    let paths = || paths.iter().filter_map(|path| places.get(path.clone()));
    let steps: Vec<(usize, usize)> =
        paths().flat_map(|path| path.windows(2)).filter_map(|pair| pair[0].zip(pair[1])).collect();
    // Integers stand in the middles of their cells, and so span less than the unit interval.
    let spans: Vec<f64> =
        study.space.0.iter().map(|one| one.to_unit(one.max) - one.to_unit(one.min)).collect();
    let read = |output: usize| {
        let (mut effects, mut repeats) = (vec![Vec::new(); situation.dimension()], Vec::new());
        for &(from, to) in &steps {
            let rise = data.outputs[to][output] - data.outputs[from][output];
            let moves =
                data.inputs[to].iter().zip(&data.inputs[from]).map(|(to, from)| to - from).enumerate();
            // A run that was told by hand may have had its other inputs rounded.
            match moves.max_by(|a, b| a.1.abs().total_cmp(&b.1.abs())).filter(|(_, step)| step.abs() > 0.01) {
                _ if rise.is_nan() => {}
                Some((input, step)) => effects[input].push(rise * spans[input] / step),
                None => repeats.push(0.5 * rise * rise),
            }
        }
        let values =
            paths().flatten().flatten().map(|&run| data.outputs[run][output]).filter(|value| !value.is_nan());
        let values = DVector::from_vec(values.collect());
        let spread =
            values.variance().sqrt().max(1e-9 * values.iter().fold(0.0, |size, value| value.abs().max(size)));
        Reading {
            effects: effects.iter().map(|effects| Effects::of(effects)).collect(),
            spread,
            gamma: stage.gamma.unwrap_or((stage.tolerance.unwrap_or(USUAL_TOLERANCE) * spread).powi(2)),
            noise: repeats.iter().sum::<f64>() / repeats.len().max(1) as f64,
            morris: Morris::new(stage.levels()),
        }
    };
    (0..study.outputs.len()).map(read).collect()
}
