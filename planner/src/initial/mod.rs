//! Runs that need no emulator: a stage's first ones, and whatever a goal leaves unchosen.

mod designs;
mod space_filling;

use calibrant_design::Random;
use calibrant_emulator::Points;

pub use self::designs::DesignSpec;
use self::space_filling::MOST_SPREAD;
pub(crate) use self::space_filling::fill_space;
use crate::decision::Context;
use crate::goals::Advance;

/// After earlier runs, the usual design is left to [`fill_space`], which keeps away from them.
pub(crate) fn first_runs(context: &Context, runs: usize, random: &mut Random) -> Advance {
    let stage = context.stage;
    let dimension = context.dimension();
    let usual_replicates =
        if context.study.stochastic { (runs / (3 * dimension + 2)).clamp(1, 3) } else { 1 };
    let spec = DesignSpec {
        design: stage.design.unwrap_or_default(),
        runs,
        replicates: stage.replicates.unwrap_or(usual_replicates),
        guess: &stage.guess,
    };
    if stage.design.is_some() || spec.replicates > 1 {
        Advance::Exactly(spec.lay_out(dimension, random))
    } else if context.taken.is_empty() || runs > MOST_SPREAD {
        Advance::Runs(spec.lay_out(dimension, random))
    } else {
        Advance::Runs(Points::new(dimension))
    }
}
