//! Decides what to run next.
//!
//! A decision is a function of the study, its runs, its seed and the stored [`Memory`]. Whatever
//! else the planner keeps is a cache that is rebuilt exactly from those, so a restart changes nothing.

mod calibrate;
mod checks;
mod data;
mod description;
mod designs;
mod domain;
mod emulate;
mod ending;
mod errors;
mod filling;
mod forecast;
mod hazards;
mod history_match;
mod layout;
mod matcher;
mod model;
mod optimise;
mod portrait;
mod predictor;
mod recipes;
mod repairs;
mod screen;
mod scrutiny;
mod situation;
mod training;
mod warnings;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use calibrant_common::study::Goal as GoalName;
use calibrant_design::{Mixture, Random};
use calibrant_emulator::Points;
use serde::{Deserialize, Serialize};

use self::checks::Checks;
pub use self::designs::Blueprint;
pub(crate) use self::ending::UNFINISHED;
pub use self::ending::provisional;
pub(crate) use self::errors::with_estimated_errors;
use self::matcher::Matcher;
use self::model::{Fit, Model};
pub(crate) use self::portrait::{Diagnosis, Portrait};
pub use self::predictor::Predictor;
pub use self::scrutiny::Scrutiny;
use self::situation::Situation;
use crate::record::{Checkpoint, Conclusion, Progress, StudyRecord};
use crate::scheduler::Plan;

/// What one kind of stage does once its initial design is out.
trait Goal {
    /// If not, it is asked to advance from the start.
    fn has_initial_design(&self) -> bool {
        true
    }

    /// Takes in the results so far, and chooses up to `situation.wanted` runs, unless
    /// `state.has_reached` its aim.
    fn advance(&self, situation: &Situation, state: &mut State, random: &mut Random) -> Fallible<Advance>;

    /// What the stage has found. No run is pending.
    fn conclude(&self, situation: &Situation, state: &mut State, random: &mut Random)
    -> Fallible<Conclusion>;
}

/// The error is the message with which the study fails.
type Fallible<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

enum Advance {
    /// If they are too few, the planner adds runs that fill space.
    Runs(Points),
    /// These, in this order, even if they repeat earlier ones.
    Exactly(Points),
    /// It needs the pending results first.
    Wait,
    /// The stage needs no more runs, for the reason that `stopped_because` will give.
    Enough(&'static str),
}

fn goal(name: GoalName) -> &'static dyn Goal {
    match name {
        GoalName::Screen => &screen::Screen,
        GoalName::Optimise => &optimise::Optimise,
        GoalName::Emulate => &emulate::Emulate,
        GoalName::HistoryMatch => &history_match::HistoryMatch,
        GoalName::Calibrate => &calibrate::Calibrate,
    }
}

/// What is stored with each decision. Losing it costs only time or runs, so what cannot be read is dropped.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Memory {
    fit: Option<Fit>,
    proposal: Option<Mixture>,
    /// How many runs had ended when the uncertainty fell under the tolerance, if it has stayed there.
    calm_since: Option<usize>,
    waves: Vec<history_match::Wave>,
    /// The last wave showed that more runs would change nothing.
    settled: bool,
    /// The places among the runs of a screening's paths.
    paths: Vec<Range<usize>>,
    errors: Option<errors::Estimated>,
    checks: Option<Checks>,
}

impl Memory {
    fn of(record: &StudyRecord, stage: usize) -> Self {
        serde_json::from_str(&record.stages[stage].memory).unwrap_or_default()
    }
}

struct State {
    stage: usize,
    memory: Memory,
    model: Option<Model>,
    /// The history match of an earlier stage, which this one works inside.
    confines: Option<Arc<Matcher>>,
    progress: Option<Progress>,
}

impl State {
    fn new(record: &StudyRecord, stage: usize) -> Self {
        let confines = Matcher::confining(record, stage).map(Arc::new);
        Self { stage, memory: Memory::of(record, stage), model: None, confines, progress: None }
    }

    /// Notes the remaining uncertainty, and says whether it has met the `tolerance` before and
    /// after a new result: one good figure may come from an emulator that is too sure of itself.
    fn has_reached(&mut self, situation: &Situation, uncertainty: f64, tolerance: Option<f64>) -> bool {
        let runs = situation.record.ended.len();
        self.progress = Some(Progress { runs, uncertainty: Some(uncertainty) });
        let calm = tolerance.is_some_and(|tolerance| uncertainty < tolerance);
        self.memory.calm_since = calm.then(|| self.memory.calm_since.unwrap_or(runs));
        self.memory.calm_since.is_some_and(|since| since < runs)
    }

    fn checkpoint(&mut self) -> Fallible<Checkpoint> {
        Ok(Checkpoint { memory: serde_json::to_string(&self.memory)?.into(), progress: self.progress.take() })
    }
}

#[derive(Default)]
pub(crate) struct Planner {
    state: Option<State>,
}

impl Planner {
    pub(crate) fn plan(&mut self, record: &StudyRecord, wanted: usize) -> Plan {
        let stage = record.stage();
        let cached = self.state.take().filter(|state| state.stage == stage);
        let mut state = cached.unwrap_or_else(|| State::new(record, stage));
        let (confines, start) = (state.confines.clone(), Instant::now());
        let record = &*state.with_errors(record, wanted == 0);
        let plan = decide(&Situation::new(record, stage, confines.as_deref(), wanted), &mut state);
        tracing::debug!(
            study = record.study.name,
            runs = record.ended.len(),
            wanted,
            seconds = start.elapsed().as_secs_f64(),
            "decided"
        );
        let plan = plan.unwrap_or_else(|error| Plan::Fail(format!("stage {}: {error}", stage + 1)));
        if matches!(plan, Plan::Propose(..) | Plan::Wait) {
            self.state = Some(state);
        }
        plan
    }
}

fn decide(situation: &Situation, state: &mut State) -> Fallible<Plan> {
    let (record, goal) = (situation.record, goal(situation.stage.goal));
    let random = &mut Random::new(record.study.seed, (state.stage as u64) << 32 | record.runs.len() as u64);
    let initial = situation.initial_runs();
    state.memory.checks.take_if(|checks| checks.budget != situation.stage.runs);
    let (chosen, count) = if situation.left == 0 || state.memory.checks.is_some() {
        (Advance::Enough("runs"), 0)
    } else if !goal.has_initial_design() {
        (goal.advance(situation, state, random)?, 0)
    } else if situation.spent == 0 && initial > 0 {
        (filling::initial(situation, initial, random), initial)
    } else if situation.can_emulate() {
        (goal.advance(situation, state, random)?, situation.wanted)
    } else if situation.pending.is_empty() || situation.spent < situation.left {
        // Workers need not idle for the first results, but half the budget is kept for informed runs.
        let most = if situation.pending.is_empty() {
            situation.wanted
        } else {
            (situation.left - situation.spent).div_ceil(2)
        };
        (Advance::Runs(Points::new(situation.dimension())), situation.wanted.min(most))
    } else {
        return Ok(Plan::Wait);
    };
    let reason = match chosen {
        Advance::Enough(reason) => reason,
        Advance::Wait => return Ok(Plan::Wait),
        Advance::Exactly(units) => {
            return Ok(Plan::Propose(
                units.iter().map(|unit| situation.runnable(unit)).collect(),
                state.checkpoint()?,
            ));
        }
        Advance::Runs(chosen) => match filling::completed(situation, &chosen, count, random) {
            points if points.is_empty() => "grid-exhausted",
            points => return Ok(Plan::Propose(points, state.checkpoint()?)),
        },
    };
    if !situation.pending.is_empty() {
        return Ok(Plan::Wait);
    }
    let conclusion = ending::conclude(situation, state, reason, random)?;
    let (stage, samples) = (situation.stage, conclusion.samples.iter());
    let checks = stage.checks.min(stage.runs.saturating_sub(situation.spent));
    if state.memory.checks.is_none() && checks > 0 && !conclusion.samples.is_empty() {
        let stopped_because = conclusion.stopped_because.clone();
        state.memory.checks = Some(Checks { after: record.runs.len(), budget: stage.runs, stopped_because });
        let drawn = samples.step_by((conclusion.samples.len() / checks).max(1)).take(checks);
        return Ok(Plan::Propose(
            drawn.map(|sample| record.study.as_sent(sample.clone())).collect(),
            state.checkpoint()?,
        ));
    }
    Ok(Plan::Conclude(Arc::new(conclusion), state.checkpoint()?))
}
