//! Replicated runs, reduced to what the likelihood needs of them.

use std::collections::HashMap;
use std::f64::consts::TAU;

use statrs::function::gamma::{digamma, ln_gamma};

use crate::{Error, Points, Prior, Process};

/// The distinct inputs of some runs, in the order of their first runs.
#[derive(Debug, Clone, PartialEq)]
pub struct Sites {
    pub(super) points: Points,
    pub(super) counts: Vec<usize>,
    pub(super) means: Vec<f64>,
    /// The sample variances; 0 for a single run.
    pub(super) variances: Vec<f64>,
}

impl Sites {
    /// For each run, the number of its site.
    pub fn numbers(inputs: &Points) -> Vec<usize> {
        let (mut known, mut key) = (HashMap::<Vec<u64>, usize>::new(), Vec::new());
        let number = |point: &[f64]| {
            key.clear();
            key.extend(point.iter().map(|x| x.to_bits()));
            let next = known.len();
            known.get(&key).copied().unwrap_or_else(|| *known.entry(key.clone()).or_insert(next))
        };
        inputs.iter().map(number).collect()
    }

    /// Reduces runs to the count, mean and variance at each site.
    pub fn of(inputs: &Points, outputs: &[f64]) -> Self {
        let (mut points, mut counts, mut means, mut squares) =
            (Points::new(inputs.dimension()), Vec::new(), Vec::new(), Vec::new());
        for ((site, point), output) in Self::numbers(inputs).into_iter().zip(inputs.iter()).zip(outputs) {
            if site == counts.len() {
                points.push(point);
                counts.push(0);
                means.push(0.0);
                squares.push(0.0);
            }
            counts[site] += 1;
            let gap = output - means[site];
            means[site] += gap / counts[site] as f64;
            squares[site] += gap * (output - means[site]);
        }
        let variances =
            squares.iter().zip(&counts).map(|(sum, &count)| sum / (count.max(2) - 1) as f64).collect();
        Self { points, counts, means, variances }
    }

    /// Where they are.
    pub fn points(&self) -> &Points {
        &self.points
    }

    /// The runs at each.
    pub fn counts(&self) -> &[usize] {
        &self.counts
    }

    /// At most `most` of them, evenly through the list.
    pub(super) fn thinned(&self, most: usize) -> Self {
        let (all, count) = (self.counts.len(), self.counts.len().min(most));
        let kept = || (0..count).map(|index| index * all / count);
        Self {
            points: self.points.select(kept()),
            counts: kept().map(|site| self.counts[site]).collect(),
            means: kept().map(|site| self.means[site]).collect(),
            variances: kept().map(|site| self.variances[site]).collect(),
        }
    }

    /// The variance of each site's mean, from that of one run.
    pub(crate) fn of_means(&self, noise: &[f64]) -> Vec<f64> {
        noise.iter().zip(&self.counts).map(|(noise, &count)| noise / count as f64).collect()
    }

    pub(crate) fn means(&self) -> &[f64] {
        &self.means
    }

    /// Half the degrees of freedom of a site's sample variance.
    pub(super) fn shape(&self, site: usize) -> f64 {
        0.5 * (self.counts[site] - 1) as f64
    }

    /// −log density of the sample variances given each site's r, as far as it depends on r.
    pub(super) fn variance_cost(&self, noise: &[f64]) -> f64 {
        let cost =
            |(site, noise): (usize, &f64)| self.shape(site) * (noise.ln() + self.variances[site] / noise);
        noise.iter().enumerate().map(cost).sum()
    }

    /// The joint log likelihood of the sample means, which are normal, and the sample variances,
    /// which are gamma. Under a vague mean it is the restricted one.
    pub fn log_likelihood(&self, prior: &Prior) -> Result<f64, Error> {
        let noise = prior.noise.as_ref().filter(|noise| noise.suits(self.points.dimension()));
        let noise = noise
            .ok_or(Error::Invalid("the prior needs a noise model for these inputs"))?
            .variances(&self.points);
        let process = Process::condition_with_noise(
            prior.clone(),
            self.points.clone(),
            self.means.clone(),
            self.of_means(&noise),
        )?;
        let constant = |site: usize| {
            let shape = self.shape(site);
            shape * shape.ln() + (shape - 1.0) * self.variances[site].ln() - ln_gamma(shape)
        };
        let constants: f64 = (0..noise.len()).filter(|&site| self.counts[site] > 1).map(constant).sum();
        let of_means = process.misfit() + process.log_determinant() + process.freedom() * TAU.ln();
        Ok(constants - self.variance_cost(&noise) - 0.5 * of_means)
    }
}

/// What to add to the log of a sample variance of `count` runs to remove its bias, and the
/// variance of the result.
pub(super) fn log_variance_correction(count: usize) -> (f64, f64) {
    let shape = 0.5 * (count - 1) as f64;
    (shape.ln() - digamma(shape), trigamma(shape))
}

/// By the recurrence up to where the asymptotic series is exact to rounding.
fn trigamma(x: f64) -> f64 {
    if x < 30.0 {
        return x.powi(-2) + trigamma(x + 1.0);
    }
    let w = x.powi(-2);
    (1.0 + 0.5 / x + w * (1.0 / 6.0 - w * (1.0 / 30.0 - w * (1.0 / 42.0 - w / 30.0)))) / x
}
