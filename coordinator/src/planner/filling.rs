//! Runs that need no emulator: the initial design, and whatever a goal leaves unchosen.

use std::collections::{HashMap, HashSet};

use calibrant_common::{Point, limits};
use calibrant_design::{Domain, Random, spread_out};
use calibrant_emulator::Points;

use super::{Advance, Blueprint, Situation};

/// Past this many, runs are not spread one by one, which takes their number squared.
const MOST_SPREAD: usize = 2000;

/// After earlier runs, the usual design is left to [`completed`], which keeps away from them.
pub(super) fn initial(situation: &Situation, runs: usize, random: &mut Random) -> Advance {
    let (stage, dimension) = (situation.stage, situation.dimension());
    let usual = if situation.study.stochastic { (runs / (3 * dimension + 2)).clamp(1, 3) } else { 1 };
    let (design, replicates) = (stage.design.unwrap_or_default(), stage.replicates.unwrap_or(usual));
    let mut lay_out =
        || Blueprint { design, runs, replicates, guess: &stage.guess }.lay_out(dimension, random);
    if stage.design.is_some() || replicates > 1 {
        Advance::Exactly(lay_out())
    } else if situation.taken.is_empty() || runs > MOST_SPREAD {
        Advance::Runs(lay_out())
    } else {
        Advance::Runs(Points::new(dimension))
    }
}

/// `chosen` without the runs that would repeat a deterministic one, made up to `count` with runs far from all
/// others. There are fewer only when a grid of integers is used up.
pub(super) fn completed(
    situation: &Situation,
    chosen: &Points,
    count: usize,
    random: &mut Random,
) -> Vec<Point> {
    let (space, study) = (&situation.study.space, situation.study);
    let bits = |values: &[f64]| values.iter().map(|value| value.to_bits()).collect::<Vec<u64>>();
    let key = |point: &Point| bits(&point.0);
    let earlier = study
        .previous_runs
        .iter()
        .map(|run| &run.point)
        .chain(situation.record.counted_runs().map(|run| &run.point));
    let mut seen: HashSet<Vec<u64>> = earlier.clone().map(key).collect();
    // The way back from the cube rounds, so a replicate takes its site's own point.
    let sites: HashMap<Vec<u64>, &Point> =
        situation.taken.iter().map(bits).zip(earlier).take_while(|_| study.stochastic).collect();
    let runnable = |unit: &[f64]| {
        sites.get(&bits(unit)).map_or_else(|| situation.runnable(unit), |&point| point.clone())
    };
    let mut points: Vec<Point> =
        chosen.iter().map(runnable).filter(|point| seen.insert(key(point)) || study.stochastic).collect();
    if points.len() >= count {
        return points;
    }

    let missing = count - points.len();
    let draws = 2000 + 3 * missing;
    let pool = match space.grid(draws.max(2 * seen.len()).min(2 * limits::RUNS)) {
        Some(grid) => grid,
        None => {
            let mut pool = situation.domain.cover(draws, random);
            situation.domain.make_safe(&mut pool);
            pool.iter().map(runnable).collect()
        }
    };
    let pool: Vec<Point> = pool.into_iter().filter(|point| seen.insert(key(point))).collect();
    let mut taken =
        situation.taken.select(situation.taken.len().saturating_sub(MOST_SPREAD)..situation.taken.len());
    points.iter().take(MOST_SPREAD).for_each(|point| taken.push(&space.to_unit(point)));
    let picks = match missing {
        0..=MOST_SPREAD => spread_out(
            &Points::from_rows(space.dimension(), pool.iter().map(|point| space.to_unit(point))),
            &taken,
            missing,
        ),
        _ => (0..missing.min(pool.len())).collect(),
    };
    points.extend(picks.into_iter().map(|pick| pool[pick].clone()));
    points
}
