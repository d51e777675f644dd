//! Expected improvement of the fit: run where chi-square is expected to fall most below the runs' least.
//!
//! Chi-square is a sum of squared normals. It is taken as c·χ²(ν) with the same mean and variance
//! (Patnaik), for which E[max(0, least − chi-square)] = least·F_ν(least/c) − cν·F_ν₊₂(least/c).

use calibrant_emulator::Points;
use statrs::function::gamma::{gamma_lr, ln_gamma};

use super::{Criterion, Lookahead, Search};
use crate::optimisation::log_moment;
use crate::surrogate::Beliefs;
use crate::{Domain, Random, Surrogate, Survey};

/// With more degrees of freedom, the sum is as good as normal.
const NORMAL: f64 = 400.0;
const ROUNDS: usize = 6;

pub(super) struct BestFit;

impl Criterion for BestFit {
    fn integrates(&self) -> bool {
        false
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        let beliefs = &lookahead.candidates.beliefs;
        let chosen = (0..beliefs.len()).filter(|&candidate| lookahead.gaps[candidate] == 0.0);
        let least = chosen.map(|candidate| misfit(beliefs, candidate)).fold(lookahead.least_misfit, f64::min);
        (0..beliefs.len()).map(|candidate| log_gain(beliefs.at(candidate), least)).collect()
    }
}

fn misfit(beliefs: &Beliefs, point: usize) -> f64 {
    beliefs.at(point).map(|(m, _)| m * m).sum()
}

fn log_gain(directions: impl Iterator<Item = (f64, f64)>, least: f64) -> f64 {
    let (mean, variance) = directions.fold((0.0, 1e-200), |(mean, variance), (m, v)| {
        (mean + m * m + v, variance + 4.0 * m * m * v + 2.0 * v * v)
    });
    let (shape, reach) = (mean * mean / variance, least * mean / variance);
    if !(0.0 < shape && 2.0 * shape < NORMAL && reach.is_normal()) {
        return log_moment(least - mean, variance.sqrt(), 1);
    }
    match least * gamma_lr(shape, reach) - mean * gamma_lr(shape + 1.0, reach) {
        gain if gain > 1e-250 => gain.ln(),
        // The leading term of the series.
        _ => least.ln() + shape * reach.ln() - reach - ln_gamma(shape + 2.0),
    }
}

impl Surrogate<'_> {
    /// The least chi-square of the emulators' means at their runs.
    pub(super) fn least_misfit(&self) -> f64 {
        let Some(process) = self.processes.first() else { return f64::INFINITY };
        let beliefs = self.beliefs(process.inputs());
        (0..beliefs.len()).map(|run| misfit(&beliefs, run)).fold(f64::INFINITY, f64::min)
    }

    /// A search for [`crate::Acquisition::BestFit`]. Half its candidates follow the posterior, and
    /// half are bred from those towards the largest expected gain.
    pub fn best_fit_search(
        &self,
        domain: &dyn Domain,
        survey: &Survey,
        count: usize,
        random: &mut Random,
    ) -> Search {
        let (least, spread) = (self.least_misfit(), survey.search(domain, 200, count / 2, random).candidates);
        let gains = |points: &Points| -> Vec<f64> {
            let beliefs = self.beliefs(&domain.snapped(points));
            (0..points.len()).map(|point| log_gain(beliefs.at(point), least)).collect()
        };
        let mut herd = survey.draws(count / 2, random);
        let mut worth = gains(&herd);
        for _ in 0..ROUNDS {
            let (mut trial, leader) =
                (herd.clone(), (0..worth.len()).max_by(|&a, &b| worth[a].total_cmp(&worth[b])).unwrap_or(0));
            for point in trial.iter_mut() {
                let [a, b] = [(); 2].map(|()| &herd[random.below(herd.len())]);
                for (input, x) in point.iter_mut().enumerate() {
                    *x = (0.5 * (*x + herd[leader][input] + a[input] - b[input])).clamp(0.0, 1.0);
                }
            }
            for (member, gain) in gains(&trial).into_iter().enumerate() {
                if gain > worth[member] {
                    worth[member] = gain;
                    herd[member].copy_from_slice(&trial[member]);
                }
            }
        }
        herd.append(&spread);
        Search::among(domain, Points::new(domain.dimension()), &herd)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gain_is_near_that_of_sampled_outputs() {
        let (directions, random) = ([(1.0, 0.5), (-2.0, 1.0), (0.3, 0.2)], &mut Random::new(1, 0));
        let mut gain = || {
            (5.0 - directions
                .iter()
                .map(|(m, v): &(f64, f64)| (m + v.sqrt() * random.normal()).powi(2))
                .sum::<f64>())
            .max(0.0)
        };
        let sampled = (0..100_000).map(|_| gain()).sum::<f64>() / 1e5;
        assert!((log_gain(directions.into_iter(), 5.0).exp() / sampled - 1.0).abs() < 0.05);
    }
}
