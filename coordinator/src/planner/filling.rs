//! Runs that need no emulator: the initial design, and whatever a goal leaves unchosen.

use std::collections::HashSet;

use calibrant_common::{Point, limits};
use calibrant_design::{Domain, Random, maximin_latin_hypercube, spread_out};
use calibrant_emulator::Points;

use super::Situation;

/// Past this many, runs are not spread one by one, which takes their number squared.
const MOST_SPREAD: usize = 2000;

pub(super) fn initial(situation: &Situation, count: usize, random: &mut Random) -> Points {
    if situation.taken.is_empty() || count > MOST_SPREAD {
        maximin_latin_hypercube(situation.dimension(), count, random)
    } else {
        Points::new(situation.dimension())
    }
}

/// `chosen` without the runs that would repeat one, made up to `count` with runs far from all
/// others. There are fewer only when a grid of integers is used up.
pub(super) fn completed(
    situation: &Situation,
    chosen: &Points,
    count: usize,
    random: &mut Random,
) -> Vec<Point> {
    let (space, study) = (&situation.study.space, situation.study);
    let key = |point: &Point| point.0.iter().map(|value| value.to_bits()).collect::<Vec<u64>>();
    let earlier = study
        .previous_runs
        .iter()
        .map(|run| &run.point)
        .chain(situation.record.counted_runs().map(|run| &run.point));
    let mut seen: HashSet<Vec<u64>> = earlier.map(key).collect();
    let runnable = |unit: &[f64]| study.as_sent(space.point_at(unit));
    let mut points: Vec<Point> =
        chosen.iter().map(runnable).filter(|point| seen.insert(key(point))).collect();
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
