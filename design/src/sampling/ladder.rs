//! Uniform draws from a tiny region, by moving a population down a ladder of falling levels.

use calibrant_emulator::Points;

use super::Mixture;
use super::population::{Population, TargetDensity};
use crate::domain::in_cube;
use crate::{Domain, Random};

/// What was found of the points whose score is at most a cut-off.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct LevelSet {
    /// Uniform draws from it, in random order; none if it is empty.
    pub points: Points,
    /// Its share of the cube.
    pub volume: f64,
    /// The standard error of `volume`.
    pub volume_error: f64,
    /// How many independent draws the points are worth.
    pub effective_size: f64,
    /// The point with the lowest score seen.
    pub lowest: Vec<f64>,
}

const CHAINS: usize = 2000;
/// The share of the chains that each level keeps.
const KEPT: f64 = 0.3;
/// A region smaller than this counts as empty.
const LEAST_VOLUME: f64 = 1e-16;
const VOLUME_DRAWS: usize = 20_000;

/// Draws `count` points uniformly from {x : score(x) ≤ cutoff}, and estimates its volume.
///
/// `score` is given points and a level. Where the score is above that level it may return any
/// value that is too, which can save most of the work. The domain's prior is not used.
///
/// The ladder can lose a piece that is tiny beside the others at the higher levels. Any piece that
/// holds one of the `landmarks`, such as the runs so far, is brought back at the end.
pub fn sample_below(
    domain: &dyn Domain,
    score: &dyn Fn(&Points, f64) -> Vec<f64>,
    cutoff: f64,
    landmarks: &Points,
    count: usize,
    random: &mut Random,
) -> LevelSet {
    let score = |points: &Points, level: f64| -> Vec<f64> {
        score(&domain.snapped(points), level).into_iter().map(|score| score.min(f64::INFINITY)).collect()
    };
    let start = random.points(domain.dimension(), 3 * CHAINS);
    let scores = score(&start, f64::INFINITY);
    let mut population = Population::new(start, scores);
    let by_ladder = descend(&mut population, &score, cutoff, random);
    let lowest =
        (0..population.scores.len()).min_by(|&a, &b| population.scores[a].total_cmp(&population.scores[b]));
    let lowest = domain.snapped(&population.points.select([lowest.unwrap_or(0)]))[0].to_vec();

    let landmarks = landmarks.select((0..landmarks.len()).filter(|&index| in_cube(&landmarks[index])));
    let scores = score(&landmarks, cutoff);
    let members = landmarks.select((0..landmarks.len()).filter(|&index| scores[index] <= cutoff));
    if by_ladder.is_none() && members.is_empty() {
        return LevelSet {
            points: Points::new(domain.dimension()),
            volume: 0.0,
            volume_error: 0.0,
            effective_size: 0.0,
            lowest,
        };
    }
    let target = TargetDensity {
        score: &|points| score(points, cutoff),
        log_density: &|score| log_indicator(score <= cutoff),
    };
    let even = vec![1.0; population.points.len()];
    if !members.is_empty() {
        // The landmarks' copies first spread through their pieces; jumps then even out the shares.
        let places = (0..even.len()).step_by(if by_ladder.is_some() { 7 } else { 1 });
        let copies = wander(
            members.select((0..places.len()).map(|copy| copy % members.len())),
            target.score,
            cutoff,
            random,
        );
        places.zip(copies.iter()).for_each(|(chain, copy)| population.replace(chain, copy, cutoff));
        population.renew(&even, CHAINS, &target, (0.1, 8), random);
    }
    population.renew(&even[..CHAINS], count.max(CHAINS), &target, (0.05, 40), random);

    // Importance sampling is far more precise than the ladder where a mixture fits the region. Where
    // it does not, it misses parts without noticing, so it is not believed if it finds far less.
    let by_weights = weighed_volume(&population.points, target.score, cutoff, random);
    let is_better = |(volume, error): &(f64, f64)| {
        (volume / by_weights.0).ln() >= 4.0 * error / volume || error / volume <= by_weights.1 / by_weights.0
    };
    let (volume, volume_error) = by_ladder.filter(is_better).unwrap_or(by_weights);
    let points = domain.snapped(
        &population.points.select(random.permutation(population.points.len()).into_iter().take(count)),
    );
    LevelSet {
        points,
        volume: volume.min(1.0),
        volume_error,
        effective_size: population.effective_size().min(count as f64),
        lowest,
    }
}

/// Random walks that stay under the cut-off, each finding the step that suits its own piece.
fn wander(
    mut points: Points,
    score: &dyn Fn(&Points) -> Vec<f64>,
    cutoff: f64,
    random: &mut Random,
) -> Points {
    let mut steps = vec![0.02; points.len()];
    for _ in 0..40 {
        let mut moved = points.clone();
        for (point, step) in moved.iter_mut().zip(&steps) {
            point.iter_mut().for_each(|x| *x += step * random.normal());
        }
        for (walker, score) in score(&moved).into_iter().enumerate() {
            let stays_inside = score <= cutoff && in_cube(&moved[walker]);
            if stays_inside {
                points[walker].copy_from_slice(&moved[walker]);
            }
            steps[walker] *= if stays_inside { 1.6 } else { 0.6 };
        }
    }
    points
}

fn log_indicator(inside: bool) -> f64 {
    if inside { 0.0 } else { f64::NEG_INFINITY }
}

/// Brings the population down to the cut-off, if it can, and gives the volume there with its error.
fn descend(
    population: &mut Population,
    score: &dyn Fn(&Points, f64) -> Vec<f64>,
    cutoff: f64,
    random: &mut Random,
) -> Option<(f64, f64)> {
    let (mut volume, mut relative_variance) = (1.0, 0.0);
    while volume > LEAST_VOLUME {
        let level = next_level(&population.scores, cutoff)?;
        let weights: Vec<f64> = population.scores.iter().map(|score| f64::from(*score <= level)).collect();
        let kept = weights.iter().sum::<f64>() / weights.len() as f64;
        volume *= kept;
        relative_variance += (1.0 / kept - 1.0) / population.effective_size();
        let target = TargetDensity {
            score: &|points| score(points, level),
            log_density: &|score| log_indicator(score <= level),
        };
        population.renew(&weights, CHAINS, &target, (0.3, 16), random);
        if level <= cutoff {
            return Some((volume, volume * relative_variance.sqrt()));
        }
    }
    None
}

/// A level under the highest score, and no lower than the cut-off; `None` on a plateau above it.
fn next_level(scores: &[f64], cutoff: f64) -> Option<f64> {
    let mut sorted = scores.to_vec();
    sorted.sort_by(f64::total_cmp);
    let highest = sorted[sorted.len() - 1];
    let usual = sorted[..=(KEPT * sorted.len() as f64) as usize]
        .iter()
        .rfind(|score| **score < highest || **score <= cutoff);
    usual.map(|level| level.max(cutoff))
}

/// The volume and its standard error, from draws of a mixture fitted to `members`.
fn weighed_volume(
    members: &Points,
    score: &dyn Fn(&Points) -> Vec<f64>,
    cutoff: f64,
    random: &mut Random,
) -> (f64, f64) {
    let mixture = Mixture::fit(members, &vec![1.0 / members.len() as f64; members.len()], 0.02, random);
    let draws = mixture.draw(VOLUME_DRAWS, random);
    let hits =
        mixture.log_density(&draws).into_iter().zip(score(&draws)).filter(|(_, score)| *score <= cutoff);
    let weights: Vec<f64> = hits.map(|(log_density, _)| (-log_density).exp()).collect();
    let tries = VOLUME_DRAWS as f64;
    let volume = weights.iter().sum::<f64>() / tries;
    let mean_square = weights.iter().map(|weight| weight * weight).sum::<f64>() / tries;
    (volume, ((mean_square - volume * volume).max(0.0) / tries).sqrt())
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use super::*;
    use crate::Cube;
    use crate::domain::squared_distance;

    fn sample(dimension: usize, seed: u64, score: impl Fn(&[f64]) -> f64) -> LevelSet {
        sample_around(&Points::new(dimension), seed, score)
    }

    fn sample_around(landmarks: &Points, seed: u64, score: impl Fn(&[f64]) -> f64) -> LevelSet {
        let score = |points: &Points, _| points.iter().map(&score).collect();
        sample_below(&Cube(landmarks.dimension()), &score, 1.0, landmarks, 4000, &mut Random::new(seed, 0))
    }

    #[test]
    fn a_bent_region_of_a_hundred_millionth_of_ten_dimensions_is_measured_and_filled_evenly() {
        for (seed, volume) in [(1, 1e-8), (2, 1e-9)] {
            // A ball of that volume, stretched and sheared in ways that preserve it.
            let radius = f64::powf(volume * 120.0 / PI.powi(5), 0.1);
            let set = sample(10, seed, |x| {
                let mut offset: Vec<f64> = x.iter().map(|x| x - 0.45).collect();
                offset[0] /= 1.5;
                offset[1] = 1.5 * (offset[1] - 2.0 * (x[0] - 0.45).powi(2));
                squared_distance(&offset, &[0.0; 10]).sqrt() / radius
            });
            assert!((set.volume / volume - 1.0).abs() < 0.2, "{}", set.volume);
            assert!(
                (set.volume - volume).abs() < 4.0 * set.volume_error,
                "{} ± {}",
                set.volume,
                set.volume_error
            );
            // In a uniform ball, a coordinate has the variance radius²/(dimension + 2).
            let variance = set.points.iter().map(|x| (x[5] - 0.45).powi(2)).sum::<f64>() / 4000.0;
            assert!((12.0 * variance / (radius * radius) - 1.0).abs() < 0.1);
        }
    }

    #[test]
    fn two_pieces_get_their_shares() {
        // With the square, the ball is a thousandth of the cube at the higher levels.
        for (power, landmarks) in [(1, Points::new(4)), (2, Points::from_rows(4, [[0.253; 4], [0.5; 4]]))] {
            let set = sample_around(&landmarks, 3, |x| {
                let cube = x.iter().map(|x| (x - 0.8).abs()).fold(0.0, f64::max) / 0.01;
                cube.min((squared_distance(x, &[0.25; 4]).sqrt() / 0.01).powi(power))
            });
            let (ball, cube) = (0.5 * PI * PI * 1e-8, 16e-8);
            let share = set.points.iter().filter(|x| x[0] < 0.5).count() as f64 / 4000.0;
            assert!((share - ball / (ball + cube)).abs() < 0.03, "{share}");
            assert!((set.volume / (ball + cube) - 1.0).abs() < 0.05, "{}", set.volume);
        }
    }

    #[test]
    fn an_empty_region_gives_its_best_point_and_a_full_one_everything() {
        let empty = sample(3, 1, |x| 2.0 + squared_distance(x, &[0.3; 3]));
        assert!(
            empty.points.is_empty()
                && empty.volume == 0.0
                && squared_distance(&empty.lowest, &[0.3; 3]) < 1e-8
        );
        assert!(sample(2, 1, |_| 5.0).points.is_empty());
        assert_eq!(sample(2, 1, |_| 0.5).volume, 1.0);
    }
}
