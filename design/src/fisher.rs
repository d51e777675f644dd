//! Designs that tell most about an emulator's hyperparameters (Boukouvalas, chapter 5).

use calibrant_emulator::{Covariance, Noise, Points, Sites, fisher_information};
use nalgebra::DMatrix;
use rayon::prelude::*;

use crate::{Random, grid_points, sobol_points};

const CANDIDATES: usize = 1024;
/// Roughly the multiplications that one search may spend.
const EFFORT: f64 = 1e10;
/// Ranks designs that are still too small to inform every hyperparameter.
const RIDGE: f64 = 1e-6;
/// The annealing's temperatures fall by this factor, this many times.
const COOLING: (f64, usize) = (0.9, 60);

/// The log determinant of the Fisher information, averaged over guesses of the hyperparameters:
/// one guess gives a local design, and several a Bayesian one.
#[derive(Debug, Clone)]
pub struct Fisher {
    dimension: usize,
    guesses: Vec<(Covariance, Noise)>,
}

impl Fisher {
    /// The guesses are equally likely. Their noise must be a regression.
    pub fn new(dimension: usize, guesses: Vec<(Covariance, Noise)>) -> Self {
        Self { dimension, guesses }
    }

    /// The criterion for runs, of which any may be repeats: the higher the better.
    pub fn score(&self, runs: &Points) -> f64 {
        let sites = Sites::of(runs, &vec![0.0; runs.len()]);
        let score = |(covariance, noise): &(Covariance, Noise)| {
            let information = fisher_information(covariance, noise, sites.points(), sites.counts()).ok()?;
            let ridge = DMatrix::identity(information.nrows(), information.nrows()) * RIDGE;
            Some((information + ridge).cholesky()?.ln_determinant())
        };
        self.guesses.iter().map(|guess| score(guess).unwrap_or(f64::NEG_INFINITY)).sum::<f64>()
            / self.guesses.len() as f64
    }

    /// How many designs of `count` runs the effort allows.
    fn trials(&self, count: usize) -> usize {
        let (runs, terms) = (count as f64, (2 * self.dimension + 2) as f64);
        (EFFORT / (self.guesses.len() as f64 * runs * runs * (terms * (runs + terms + 30.0)))) as usize
    }

    /// Starts at the centre, and adds the candidate or the repeat that gains most.
    pub fn greedy(&self, count: usize, random: &mut Random) -> Points {
        let candidates = if self.dimension <= 5 {
            grid_points(self.dimension, CANDIDATES)
        } else {
            sobol_points(self.dimension, CANDIDATES, random)
        };
        let mut runs = Points::from_rows(self.dimension, (count > 0).then(|| vec![0.5; self.dimension]));
        while runs.len() < count {
            let affordable = (self.trials(runs.len() + 1) / count).max(16);
            let mut options = runs.select(random.permutation(runs.len()).into_iter().take(affordable));
            options.append(
                &candidates.select(random.permutation(candidates.len()).into_iter().take(affordable)),
            );
            let score = |option: usize| {
                let mut more = runs.clone();
                more.push(&options[option]);
                (option, self.score(&more))
            };
            let best = (0..options.len()).into_par_iter().map(score).max_by(|a, b| a.1.total_cmp(&b.1));
            runs.push(&options[best.map_or(0, |(option, _)| option)]);
        }
        runs
    }

    /// Improves `runs` by simulated annealing. A move nudges a run, or a site with all its
    /// runs, or makes a run a repeat of another.
    pub fn annealed(&self, mut runs: Points, random: &mut Random) -> Points {
        let mut score = self.score(&runs);
        let mut best = (runs.clone(), score);
        let moves = if runs.is_empty() { 0 } else { (self.trials(runs.len()) / COOLING.1).clamp(10, 300) };
        for temperature in (0..COOLING.1).map(|step| 0.2 * COOLING.0.powi(step as i32)) {
            for _ in 0..moves {
                let (mut trial, one, kind) = (runs.clone(), random.below(runs.len()), random.below(3));
                let reach = 0.3 * random.uniform().powi(2);
                let nudged: Vec<f64> =
                    runs[one].iter().map(|x| (x + reach * random.normal()).clamp(0.0, 1.0)).collect();
                match kind {
                    0 => trial[one].copy_from_slice(&nudged),
                    1 => trial
                        .iter_mut()
                        .filter(|run| **run == runs[one])
                        .for_each(|run| run.copy_from_slice(&nudged)),
                    _ => trial[one].copy_from_slice(&runs[random.below(runs.len())]),
                }
                let gained = self.score(&trial);
                if gained - score > temperature * random.uniform().ln() {
                    (runs, score) = (trial, gained);
                }
                if score > best.1 {
                    best = (runs.clone(), score);
                }
            }
        }
        best.0
    }
}

#[cfg(test)]
mod tests {
    use calibrant_emulator::Kernel;

    use super::*;
    use crate::maximin_latin_hypercube;

    #[test]
    fn searches_replicate_and_beat_a_latin_hypercube() {
        let guess = (
            Covariance::new(Kernel::Matern52, vec![0.2; 2], 1.0, 0.0),
            Noise::log_linear(-4.6, &[-1.6, -1.6]),
        );
        let (fisher, random) = (Fisher::new(2, vec![guess]), &mut Random::new(1, 0));
        let (plain, greedy) = (maximin_latin_hypercube(2, 14, random), fisher.greedy(14, random));
        assert!(Sites::numbers(&greedy).into_iter().max() < Some(12));
        assert!(fisher.score(&greedy) > fisher.score(&plain) + 10.0);
        assert!(fisher.score(&fisher.annealed(greedy.clone(), random)) > fisher.score(&greedy));
    }
}
