//! Runs that were chosen before any worker asked for them.
//!
//! One more result hardly changes an emulator of hundreds, yet each decision costs more. So a
//! search that has settled chooses a few runs ahead, and hands those out before it thinks again.

use calibrant_emulator::Points;
use serde::{Deserialize, Serialize};

use super::confirmation::Trials;
use crate::decision::Context;

/// Beyond so many runs, a decision chooses one run for each so many.
const FIRST_RUNS: usize = 40;
const RUNS_EACH: usize = 16;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Reserve {
    points: Points,
    /// How many runs had ended without a result when they were chosen.
    failures: usize,
}

fn failures(context: &Context) -> usize {
    context.taken.len().saturating_sub(context.runs.len() + context.pending.len())
}

/// How many runs can be made after the wanted ones, before the stage's last trials.
fn room(context: &Context) -> usize {
    context.left.saturating_sub(context.wanted + Trials::MOST_NEEDED)
}

impl Reserve {
    /// How many runs are worth choosing beyond the wanted ones.
    pub(super) fn size(context: &Context) -> usize {
        let batch = context.runs.len().saturating_sub(FIRST_RUNS) / RUNS_EACH;
        batch.saturating_sub(context.wanted).min(room(context))
    }

    /// Divides the `chosen` runs into the wanted ones and a reserve.
    pub(super) fn split(context: &Context, chosen: &Points) -> (Points, Option<Self>) {
        let wanted = context.wanted.min(chosen.len());
        let reserve = Self { points: chosen.select(wanted..chosen.len()), failures: failures(context) };
        (chosen.select(0..wanted), Some(reserve).filter(|reserve| !reserve.points.is_empty()))
    }

    /// The wanted runs. A reserve that has too few is dropped, as is one that is older than a failed run.
    pub(super) fn draw(stored: &mut Option<Self>, context: &Context) -> Option<Points> {
        let is_usable = |reserve: &Self| {
            reserve.points.len() >= context.wanted
                && reserve.failures == failures(context)
                && room(context) > 0
        };
        let runs;
        (runs, *stored) = Self::split(context, &stored.take().filter(is_usable)?.points);
        Some(runs)
    }
}
