//! Where a simulator works, learnt from the runs that failed.
//!
//! A run succeeds with chance Φ(g(x)), for a Gaussian process g that expectation propagation fits.

use calibrant_emulator::{Covariance, Kernel, Mean, Points, Prior, Process};
use nalgebra::DMatrix;
use rayon::prelude::*;

use crate::domain::squared_distance;
use crate::normal::{cdf, log_cdf, log_density};

/// The latest runs that are learnt from.
const MOST_RUNS: usize = 150;
const ROUNDS: usize = 14;
/// Failures are taken for chance unless a pattern predicts them better by this, in log
/// probability: so much in all, and so much more for each run.
const EVIDENCE: (f64, f64) = (1.2, 0.03);

/// A pattern in a simulator's failures.
#[derive(Debug, Clone)]
pub struct Viability {
    latent: Process,
    successes: Points,
    /// The median chance at the runs that succeeded, below 1 if some fail anywhere.
    typical: f64,
}

impl Viability {
    /// `None` if no run failed, none succeeded, or the failures show no pattern.
    pub fn learn(points: &Points, succeeded: &[bool]) -> Option<Self> {
        // The failures are few and say most, so they are kept for longer.
        let latest = |wanted: bool, most: usize| {
            (0..points.len()).rev().filter(move |&run| succeeded[run] == wanted).take(most)
        };
        let mut runs: Vec<usize> = latest(false, MOST_RUNS / 2).collect();
        let failures = runs.len();
        let all_successes: Vec<usize> = latest(true, usize::MAX).collect();
        let kept = all_successes.len().min(MOST_RUNS - failures);
        runs.extend((0..kept).map(|step| all_successes[step * all_successes.len() / kept]));
        if failures == 0 || kept == 0 {
            return None;
        }
        let (inputs, signs): (_, Vec<f64>) = (
            points.select(runs.iter().copied()),
            runs.iter().map(|&run| if succeeded[run] { 1.0 } else { -1.0 }).collect(),
        );
        let chance = propagate(prior(points.dimension(), &[], 1.0, 1e-6)?, &inputs, &signs)?.0;
        let fits: Vec<(f64, Process)> = patterns(points.dimension())
            .into_par_iter()
            .filter_map(|prior| propagate(prior, &inputs, &signs))
            .collect();
        let (_, latent) = fits
            .into_iter()
            .filter(|(score, _)| *score > chance + EVIDENCE.0 + EVIDENCE.1 * signs.len() as f64)
            .max_by(|a, b| a.0.total_cmp(&b.0))?;
        let mut viability = Self { latent, successes: inputs.select(failures..inputs.len()), typical: 1.0 };
        let mut chances = viability.chance(&viability.successes);
        viability.typical = *chances.select_nth_unstable_by(kept / 2, f64::total_cmp).1;
        Some(viability)
    }

    fn scores(&self, points: &Points) -> impl Iterator<Item = f64> {
        let prediction = self.latent.predict(points);
        prediction
            .means
            .into_iter()
            .zip(prediction.variances)
            .map(|(mean, variance)| mean / (1.0 + variance).sqrt())
    }

    /// The chance that a run succeeds at each point, as a share of the chance at a typical successful run.
    pub fn chance(&self, points: &Points) -> Vec<f64> {
        self.scores(points).map(|score| (cdf(score) / self.typical).min(1.0)).collect()
    }

    /// 0 where that share is at least a half, and growing with the depth into the failing region.
    pub fn depth(&self, points: &Points) -> Vec<f64> {
        self.scores(points).map(|score| ((0.5 * self.typical).ln() - log_cdf(score)).max(0.0)).collect()
    }

    /// Moves each point whose chance is under `least` towards the nearest successful run, until it is not.
    pub fn retreat(&self, points: &mut Points, least: f64) {
        let (chances, havens) = (self.chance(points), self.chance(&self.successes));
        let havens = self.successes.select((0..havens.len()).filter(|&run| havens[run] >= least));
        let risky: Vec<usize> =
            (0..points.len()).filter(|&point| chances[point] < least && !havens.is_empty()).collect();
        let nearest = |&point: &usize| {
            havens.iter().min_by(|a, b| {
                squared_distance(a, &points[point]).total_cmp(&squared_distance(b, &points[point]))
            })
        };
        let (mut safe, mut lost) = (
            Points::from_rows(points.dimension(), risky.iter().filter_map(nearest)),
            points.select(risky.iter().copied()),
        );
        for _ in 0..7 {
            let middles = safe
                .iter()
                .zip(lost.iter())
                .map(|(a, b)| a.iter().zip(b).map(|(a, b)| 0.5 * (a + b)).collect::<Vec<f64>>());
            let middles = Points::from_rows(points.dimension(), middles);
            for (index, chance) in self.chance(&middles).into_iter().enumerate() {
                (if chance >= least { &mut safe } else { &mut lost })[index].copy_from_slice(&middles[index]);
            }
        }
        risky.iter().zip(safe.iter()).for_each(|(&point, safe)| points[point].copy_from_slice(safe));
    }
}

/// A constant, a plane in `inputs`, and bends of this length. The larger the variance, the sharper the edge.
fn prior(dimension: usize, inputs: &[usize], length: f64, variance: f64) -> Option<Prior> {
    let terms = inputs.len() + 1;
    let spread = DMatrix::from_diagonal_element(terms, terms, variance.max(1.0));
    let mean = Mean::polynomial(inputs, 1)
        .with_belief(vec![0.0; terms], spread, vec![(-1.0, 2.0); dimension])
        .ok()?;
    let mut covariance = Covariance::new(
        Kernel::Matern52,
        vec![length * (inputs.len() as f64).sqrt(); inputs.len()],
        variance,
        0.0,
    );
    covariance.active = inputs.to_vec();
    Some(Prior::new(mean, covariance))
}

/// Soft and sharp edges in all inputs, and sharp ones in each alone.
fn patterns(dimension: usize) -> Vec<Prior> {
    let all: Vec<usize> = (0..dimension).collect();
    let general = [(0.2, 30.0), (0.2, 1e4), (0.6, 3.0), (0.6, 100.0), (0.6, 1e4), (3.0, 1e4)]
        .map(|(length, variance)| prior(dimension, &all, length, variance));
    general
        .into_iter()
        .chain((0..dimension).map(|input| prior(dimension, &[input], 1.0, 1e4)))
        .flatten()
        .collect()
}

/// Replaces each run's probit likelihood by a normal one with the same effect on its moments, all
/// at once and with damping. Also returns the leave-one-out log probability of the signs.
fn propagate(prior: Prior, inputs: &Points, signs: &[f64]) -> Option<(f64, Process)> {
    let least = 1e-4 / prior.covariance.variance.max(1.0);
    // Each site's precision, and its precision times its mean.
    let (mut sites, mut result) = (vec![(least, 0.0); signs.len()], None);
    for _ in 0..ROUNDS {
        let (outputs, noise): (Vec<f64>, Vec<f64>) =
            sites.iter().map(|(precision, shift)| (shift / precision, 1.0 / precision)).unzip();
        let process = Process::condition_with_noise(prior.clone(), inputs.clone(), outputs, noise).ok()?;
        let (others, mut score) = (process.leave_one_out().prediction, 0.0);
        for (((site, sign), mean), variance) in
            sites.iter_mut().zip(signs).zip(others.means).zip(others.variances)
        {
            let variance = (variance - 1.0 / site.0).max(1e-9);
            let (scale, z) = ((1.0 + variance).sqrt(), sign * mean / (1.0 + variance).sqrt());
            let hazard = (log_density(z) - log_cdf(z)).exp();
            let shrink = hazard * (z + hazard) / (1.0 + variance);
            let precision = (shrink / (1.0 - variance * shrink)).max(least);
            let shift = precision * mean + sign * hazard / scale * (1.0 + variance * precision);
            *site = (0.5 * (site.0 + precision), 0.5 * (site.1 + shift));
            score += log_cdf(z);
        }
        result = Some((score, process));
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;

    #[test]
    fn regions_are_learnt_and_chance_is_not_mistaken_for_one() {
        let regions: [fn(&[f64]) -> bool; 3] =
            [|x| x[0] + x[1] < 1.1, |x| x[2] > 0.4, |x| (x[0] - 0.5).hypot(x[1] - 0.5) > 0.3];
        let mut random = Random::new(1, 0);
        let (runs, trials) = (random.points(3, 100), random.points(3, 2000));
        for works in regions {
            let viability = Viability::learn(&runs, &runs.iter().map(works).collect::<Vec<_>>()).unwrap();
            let right = trials
                .iter()
                .zip(viability.depth(&trials))
                .filter(|(x, depth)| works(x) == (*depth == 0.0))
                .count();
            assert!(right > 1800, "{right}");
            let mut moved = trials.clone();
            viability.retreat(&mut moved, 0.9);
            assert!(moved.iter().filter(|x| !works(x)).count() < 100);
        }
        let patterns = (0..20).filter(|_| {
            Viability::learn(&runs, &(0..100).map(|_| random.uniform() > 0.2).collect::<Vec<_>>()).is_some()
        });
        assert!(patterns.count() <= 3);
    }
}
