//! Separate searches for a good fit, and which runs serve each.
//!
//! The first search starts from the best run, and uses the runs that fit best. A later one, a
//! *scout*, starts somewhere else, and uses the runs that are most like its own best one.

use calibrant_emulator::{Points, SharedKernel};
use serde::{Deserialize, Serialize};

use super::misfits::Misfits;
use crate::model::TrainingSet;

/// A run belongs to a proposal this close on the unit cube, since decks and people round their values.
pub(crate) const SAME_POINT: f64 = 1e-3;

/// One search, as it is stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Basin {
    /// For a scout: the place of the run that it started from, and the runs that it has asked for.
    pub(crate) start: Option<usize>,
    pub(crate) proposed: Points,
    pub(crate) state: BasinState,
    /// How many runs it emulated and with which kernel, when the study had `selected_at` of them.
    pub(super) size: usize,
    pub(super) kernel: Option<SharedKernel>,
    pub(super) selected_at: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum BasinState {
    Open,
    /// It ended at a fit that is clearly worse than the best.
    Inferior,
    /// It led into another basin, which has taken over its runs.
    Merged,
}

impl Basin {
    pub(crate) fn scout(start: usize, proposed: Points) -> Self {
        Self { proposed: proposed.clone(), ..Self::new(Some(start), proposed.dimension()) }
    }

    /// Whether it started from the run at this place and `input`, or asked for it.
    pub(crate) fn has_tried(&self, run: usize, input: &[f64]) -> bool {
        self.start == Some(run) || self.proposed.iter().any(|proposal| is_same_point(proposal, input))
    }

    pub(super) fn new(start: Option<usize>, dimension: usize) -> Self {
        Self {
            start,
            proposed: Points::new(dimension),
            state: BasinState::Open,
            size: 0,
            kernel: None,
            selected_at: 0,
        }
    }
}

pub(crate) fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}

pub(crate) fn is_same_point(a: &[f64], b: &[f64]) -> bool {
    a.iter().zip(b).all(|(a, b)| (a - b).abs() < SAME_POINT)
}

/// For each run, its basin. The first has all that no scout has.
pub(super) fn owners(basins: &[Basin], runs: &TrainingSet) -> Vec<usize> {
    let owner = |(run, input): (usize, &[f64])| {
        let owns = |basin: &Basin| basin.state != BasinState::Merged && basin.has_tried(run, input);
        basins.iter().position(owns).unwrap_or(0)
    };
    runs.inputs.iter().enumerate().map(owner).collect()
}

/// The runs for a scout's patch, the most useful first: those nearest to its `leader` both in the
/// parameters and in the outputs. Runs that are nearer to one of the `rivals` come last.
pub(super) fn ranked_around(
    leader: usize,
    rivals: &[usize],
    runs: &TrainingSet,
    misfits: &Misfits,
) -> Vec<usize> {
    let key = |run: usize| {
        let distance = |other: usize| squared_distance(&runs.inputs[run], &runs.inputs[other]);
        let is_foreign = rivals.iter().any(|&rival| distance(rival) < distance(leader));
        (
            is_foreign,
            distance(leader) * if is_foreign { 1.0 } else { misfits.squared_distance(run, leader) + 1.0 },
        )
    };
    let mut ranked: Vec<(usize, (bool, f64))> = (0..runs.len()).map(|run| (run, key(run))).collect();
    ranked.sort_by(|(_, a), (_, b)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    ranked.into_iter().map(|(run, _)| run).collect()
}
