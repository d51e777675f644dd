//! Designs that keep runs apart.

use calibrant_emulator::Points;

use crate::domain::squared_distance;
use crate::{Random, latin_hypercube};

/// Coordinate differences that one design may spend on its improvement.
const EFFORT: usize = 40_000_000;

/// A Latin hypercube whose closest points have been moved apart.
///
/// Swaps within a column keep it Latin; those that lower Σ 1/distance⁸ are kept. Any leading part
/// of a design of up to a few thousand points is spread out too.
pub fn maximin_latin_hypercube(dimension: usize, count: usize, random: &mut Random) -> Points {
    let mut points = latin_hypercube(dimension, count, false, random);
    if count < 3 || count * count * dimension > EFFORT {
        return points;
    }
    let crowding = |points: &Points, one: usize| -> f64 {
        let others = points.iter().enumerate().filter(|(other, _)| *other != one);
        others.map(|(_, other)| squared_distance(&points[one], other).powi(-4)).sum()
    };
    let swap = |points: &mut Points, a: usize, b: usize, input: usize| {
        (points[a][input], points[b][input]) = (points[b][input], points[a][input]);
    };
    for _ in 0..(40 * count * dimension).min(EFFORT / (4 * count * dimension)) {
        let (a, b, input) = (random.below(count), random.below(count), random.below(dimension));
        let before = crowding(&points, a) + crowding(&points, b);
        swap(&mut points, a, b, input);
        if crowding(&points, a) + crowding(&points, b) >= before {
            swap(&mut points, a, b, input);
        }
    }
    points.select(spread_out(&points, &Points::new(dimension), count))
}

/// Picks up to `count` of `candidates`, each the farthest from `existing` and the earlier picks.
/// A point is never picked twice, nor one that exists.
pub fn spread_out(candidates: &Points, existing: &Points, count: usize) -> Vec<usize> {
    let mut gaps = nearest_squared(candidates, existing);
    let mut picks = Vec::new();
    while picks.len() < count {
        let farthest = (0..gaps.len()).rev().max_by(|&a, &b| gaps[a].total_cmp(&gaps[b]));
        let Some(pick) = farthest.filter(|&pick| gaps[pick] > 0.0) else { break };
        picks.push(pick);
        narrow_gaps(&mut gaps, candidates, &candidates[pick]);
    }
    picks
}

/// The squared distance from each of `points` to the nearest of `others`.
pub(crate) fn nearest_squared(points: &Points, others: &Points) -> Vec<f64> {
    let mut gaps = vec![f64::INFINITY; points.len()];
    others.iter().for_each(|other| narrow_gaps(&mut gaps, points, other));
    gaps
}

pub(crate) fn narrow_gaps(gaps: &mut [f64], points: &Points, newcomer: &[f64]) {
    for (gap, point) in gaps.iter_mut().zip(points.iter()) {
        *gap = gap.min(squared_distance(point, newcomer));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn closest(points: &Points) -> f64 {
        let pairs = (0..points.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
        pairs.map(|(a, b)| squared_distance(&points[a], &points[b])).fold(f64::INFINITY, f64::min)
    }

    #[test]
    fn the_design_is_latin_and_better_spread_than_any_of_many_random_ones() {
        let mut random = Random::new(1, 0);
        let design = maximin_latin_hypercube(3, 20, &mut random);
        for input in 0..3 {
            let mut cells: Vec<usize> = design.iter().map(|point| (20.0 * point[input]) as usize).collect();
            cells.sort_unstable();
            assert_eq!(cells, (0..20).collect::<Vec<_>>());
        }
        assert!((0..500).all(|_| closest(&random.points(3, 20)) < closest(&design)));
    }

    #[test]
    fn spreading_takes_the_farthest_and_skips_repeats() {
        let candidates = Points::from_rows(1, [[0.1], [0.5], [1.0], [1.0], [0.0]]);
        assert_eq!(spread_out(&candidates, &Points::from_rows(1, [[0.0]]), 5), [2, 1, 0]);
    }
}
