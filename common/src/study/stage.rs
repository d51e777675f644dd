//! `[[stage]]`: what to find out, and how many runs it may take.

use serde::{Deserialize, Serialize};

use super::{Observations, Source};
use crate::{InputError, limits};

/// What a stage finds out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Goal {
    /// The posterior distribution of the parameters.
    Calibrate,
}

impl Goal {
    pub fn name(self) -> &'static str {
        match self {
            Self::Calibrate => "calibrate",
        }
    }

    /// The acquisitions that serve the goal, with their names; the first is the default.
    fn acquisitions(self) -> &'static [(Acquisition, &'static str)] {
        use Acquisition::*;
        match self {
            Self::Calibrate => &[
                (Eivar, "eivar"),
                (Maxvar, "maxvar"),
                (Maxexp, "maxexp"),
                (Imse, "imse"),
                (Random, "random"),
            ],
        }
    }
}

/// When new runs are chosen.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Schedule {
    /// As soon as `batch` slots are free.
    #[default]
    Asynchronous,
    /// When the whole batch has finished. The same seed then gives the same runs.
    Synchronous,
}

/// What makes a run worth making.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Acquisition {
    Eivar,
    Maxvar,
    Maxexp,
    Imse,
    Random,
}

/// What is assumed of a run that has not finished.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Imputation {
    #[default]
    KrigingBeliever,
    ConstantLiar,
}

/// Where reference points and candidates are drawn.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reference {
    /// Where the answer is in doubt, with importance weights.
    #[default]
    Importance,
    /// Over the whole box.
    Uniform,
}

/// One step of a study.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[stage]] table")]
pub struct Stage {
    pub goal: Goal,
    /// The most runs that the stage may spend, its initial design and failed runs included.
    pub runs: usize,
    /// The size of the initial design.
    pub initial: Option<usize>,
    /// How many runs are chosen together.
    batch: Option<usize>,
    #[serde(default)]
    pub schedule: Schedule,
    acquisition: Option<Acquisition>,
    #[serde(default)]
    pub imputation: Imputation,
    /// The stage ends early once its remaining uncertainty is below this.
    pub tolerance: Option<f64>,
    #[serde(default)]
    pub reference: Reference,
    /// How many points an acquisition sums over.
    pub reference_points: Option<usize>,
    /// How many candidates each decision compares.
    pub candidates: Option<usize>,
    /// How many samples the stage's result file holds.
    samples: Option<usize>,
}

impl Stage {
    /// The synchronous default cannot follow the workers, since the runs must not depend on them.
    pub fn batch(&self) -> usize {
        self.batch.unwrap_or(if self.schedule == Schedule::Synchronous { 4 } else { 1 })
    }

    pub fn acquisition(&self) -> Acquisition {
        self.acquisition.unwrap_or(self.goal.acquisitions()[0].0)
    }

    pub fn samples(&self) -> usize {
        self.samples.unwrap_or(4000)
    }

    fn fault(&self, observations: &Observations) -> Option<(&'static str, String)> {
        let sizes = [
            ("runs", Some(self.runs), 0..=limits::RUNS),
            ("initial", self.initial, 0..=self.runs),
            ("batch", self.batch, 1..=limits::BATCH),
            ("reference_points", self.reference_points, 10..=100_000),
            ("candidates", self.candidates, 10..=2000),
            ("samples", self.samples, 100..=100_000),
        ];
        let (goal, acquisitions) = (self.goal.name(), self.goal.acquisitions());
        if let Some((key, _, range)) =
            sizes.iter().find(|(_, size, range)| size.is_some_and(|size| !range.contains(&size)))
        {
            let reason = if *key == "initial" { ", the stage's `runs`" } else { "" };
            Some((key, format!("`{key}` must be from {} to {}{reason}", range.start(), range.end())))
        } else if self.tolerance.is_some_and(|tolerance| !(tolerance > 0.0 && tolerance.is_finite())) {
            Some(("tolerance", "`tolerance` must be above zero".to_owned()))
        } else if !acquisitions.iter().any(|(acquisition, _)| *acquisition == self.acquisition()) {
            let names: Vec<&str> = acquisitions.iter().map(|(_, name)| *name).collect();
            Some(("acquisition", format!("the acquisitions of `{goal}` are `{}`", names.join("`, `"))))
        } else if observations.list.is_empty() {
            Some(("goal", format!("`{goal}` needs `observations` to compare the simulator with")))
        } else {
            None
        }
    }
}

pub(super) fn check(
    source: &Source,
    stages: &[Stage],
    observations: &Observations,
) -> Result<(), InputError> {
    for (index, stage) in stages.iter().enumerate() {
        if let Some((key, cause)) = stage.fault(observations) {
            return Err(source.fault(&["stage", &index.to_string(), key], cause));
        }
    }
    let fits = stages.len() <= limits::STAGES
        && stages.iter().map(|stage| stage.runs).sum::<usize>() <= limits::RUNS;
    source.require(
        fits,
        &["stage"],
        format!("a study has at most {} stages and {} runs", limits::STAGES, limits::RUNS),
    )
}
