//! Sequential Monte Carlo from the uniform distribution to a target, through its powers.

use calibrant_emulator::Points;

use super::population::{Population, TargetDensity};
use crate::logs::{log_sum, normalised, tempering};
use crate::{Domain, Random, Survey};

/// Equally weighted draws.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Samples {
    /// The draws, in random order.
    pub points: Points,
    /// How many independent draws they are worth.
    pub effective_size: f64,
}

const CHAINS: usize = 1000;
/// A gap in log mass that the two estimates' own errors do not explain.
const LOST: f64 = 0.5;
const MOST_POWERS: usize = 200;

/// Draws `count` points from the density ∝ prior · exp(`log_likelihood`).
///
/// The whole population is heated and cooled together, so it finds separate modes and narrow peaks
/// that a single chain would miss.
pub fn sample_density(
    domain: &dyn Domain,
    log_likelihood: &dyn Fn(&Points) -> Vec<f64>,
    count: usize,
    random: &mut Random,
) -> Samples {
    sample(domain, log_likelihood, None, count, random)
}

impl Survey {
    /// Like [`sample_density`]. Cooling can lose a needle beside a broad, low plateau, so if the
    /// survey has found clearly more mass, the chains start from its points instead.
    pub fn sample(
        &self,
        domain: &dyn Domain,
        log_likelihood: &dyn Fn(&Points) -> Vec<f64>,
        count: usize,
        random: &mut Random,
    ) -> Samples {
        sample(domain, log_likelihood, Some(self), count, random)
    }
}

fn log_mean(logs: &[f64]) -> f64 {
    log_sum(logs) - (logs.len() as f64).ln()
}

fn sample(
    domain: &dyn Domain,
    log_likelihood: &dyn Fn(&Points) -> Vec<f64>,
    survey: Option<&Survey>,
    count: usize,
    random: &mut Random,
) -> Samples {
    let score = |points: &Points| -> Vec<f64> {
        let points = domain.snapped(points);
        let total = |(prior, likelihood): (f64, f64)| (prior + likelihood).max(f64::NEG_INFINITY);
        domain.log_prior(&points).into_iter().zip(log_likelihood(&points)).map(total).collect()
    };
    let start = random.points(domain.dimension(), 4 * CHAINS);
    let scores = score(&start);
    let mut population = Population::new(start, scores);
    let (mut power, mut log_mass) = (0.0, 0.0);
    for round in 1..=MOST_POWERS {
        let left = 1.0 - power;
        let step =
            if round < MOST_POWERS { tempering(&population.scores, 0.5 * CHAINS as f64, left) } else { left };
        power += step;
        log_mass += log_mean(&population.scores.iter().map(|score| step * score).collect::<Vec<_>>());
        let mut weights = normalised(&population.scores, step);
        let target = TargetDensity { score: &score, log_density: &|score| power * score };
        if step == left {
            if let Some(survey) = survey {
                let scores = score(&survey.points);
                let logs: Vec<f64> = scores
                    .iter()
                    .zip(&survey.log_proposal)
                    .map(|(score, proposal)| score - proposal)
                    .collect();
                if log_mean(&logs) > log_mass + LOST {
                    (population, weights) =
                        (Population::new(survey.points.clone(), scores), normalised(&logs, 1.0));
                }
            }
            population.renew(&weights, count.max(CHAINS), &target, (0.02, 40), random);
            break;
        }
        population.renew(&weights, CHAINS, &target, (0.25, 16), random);
    }
    let order = random.permutation(population.points.len());
    let points = domain.snapped(&population.points.select(order.into_iter().take(count)));
    Samples { points, effective_size: population.effective_size().min(count as f64) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Cube;
    use crate::domain::squared_distance;

    #[test]
    fn two_narrow_modes_get_their_right_shares_and_widths() {
        let mode = |x: &[f64], at: f64, sd: f64, share: f64| {
            share.ln() - 3.0 * sd.ln() - 0.5 * squared_distance(x, &[at; 3]) / (sd * sd)
        };
        let density = |points: &Points| {
            points.iter().map(|x| log_sum(&[mode(x, 0.2, 0.002, 0.3), mode(x, 0.75, 0.004, 0.7)])).collect()
        };
        let samples = sample_density(&Cube(3), &density, 4000, &mut Random::new(2, 0));
        let first: Vec<f64> = samples.points.iter().map(|x| x[0]).filter(|x| *x < 0.5).collect();
        assert!((first.len() as f64 / 4000.0 - 0.3).abs() < 0.03, "{}", first.len());
        let sd = (first.iter().map(|x| (x - 0.2).powi(2)).sum::<f64>() / first.len() as f64).sqrt();
        assert!((sd / 0.002 - 1.0).abs() < 0.08, "{sd}");
        assert!(samples.effective_size > 2500.0, "{}", samples.effective_size);
    }
}
