//! Errors that are not known beforehand: Sürer, Plumlee and Wild's equation 29.

use calibrant_emulator::minimise;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

/// The sds of the weak normal priors on log(σ_b²/σ²) and on the log rate. They settle what a few
/// observations leave open.
const RATIO_SPREAD: f64 = 3.0;
const RATE_SPREAD: f64 = 1.5;

/// Cov[errorᵢ, errorⱼ] = `noise` δᵢⱼ + `discrepancy` exp(−`rate` |xᵢ − xⱼ|).
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ErrorSizes {
    /// σ²
    pub noise: f64,
    /// σ_b²
    pub discrepancy: f64,
    /// λ
    pub rate: f64,
}

/// How the observations differ from the simulator at one setting of the parameters.
#[derive(Debug, Clone, Copy)]
pub struct Residuals<'a> {
    values: &'a [f64],
    known: &'a DMatrix<f64>,
    places: Option<&'a [f64]>,
}

impl<'a> Residuals<'a> {
    /// `known` is their covariance apart from the unknown errors. With `places`, the xᵢ, there is a
    /// discrepancy besides the noise. `None` if the sizes differ.
    pub fn new(values: &'a [f64], known: &'a DMatrix<f64>, places: Option<&'a [f64]>) -> Option<Self> {
        let size = values.len();
        (known.shape() == (size, size) && places.is_none_or(|places| places.len() == size)).then_some(Self {
            values,
            known,
            places,
        })
    }

    /// The most likely sizes, with a noise variance of at least `least`.
    pub fn estimate(&self, least: f64) -> Option<ErrorSizes> {
        let size = (self.values.iter().map(|value| value * value).sum::<f64>() / self.values.len() as f64)
            .max(least);
        let variances = (least.ln(), size.ln() + 7.0);
        let starts = match self.places {
            None => vec![vec![size.ln()]],
            Some(_) => [0.05, 0.9]
                .map(|share: f64| {
                    vec![(share * size).max(least).ln(), ((1.0 - share) * size).ln(), self.usual_rate()]
                })
                .to_vec(),
        };
        let bounds = [
            variances,
            (variances.0 - 10.0, variances.1),
            (self.usual_rate() - 7.0, self.usual_rate() + 7.0),
        ];
        let descend = |start: &Vec<f64>| {
            minimise(|at| self.cost(at), start, &bounds[..start.len()], (1e-6, f64::INFINITY))
        };
        starts.iter().filter_map(descend).min_by(|a, b| a.1.total_cmp(&b.1)).map(|(at, _)| sizes(&at))
    }

    /// The log rate at which the correlation falls to 1/e over half the span of the places.
    fn usual_rate(&self) -> f64 {
        let (low, high) = self
            .places
            .into_iter()
            .flatten()
            .fold((f64::MAX, f64::MIN), |(low, high), x| (low.min(*x), high.max(*x)));
        if high > low { (2.0 / (high - low)).ln() } else { 0.0 }
    }

    /// −log posterior density of the log sizes, and its gradient.
    fn cost(&self, at: &[f64]) -> Option<(f64, Vec<f64>)> {
        let (sizes, count) = (sizes(at), self.values.len());
        let distances = DMatrix::from_fn(count, count, |a, b| {
            self.places.map_or(0.0, |x| sizes.rate * (x[a] - x[b]).abs())
        });
        let shared = distances.map(|distance| sizes.discrepancy * (-distance).exp());
        let factor = (self.known + &shared + DMatrix::identity(count, count) * sizes.noise).cholesky()?;
        let values = DVector::from_column_slice(self.values);
        let solved = factor.solve(&values);
        let weights = 0.5 * (factor.inverse() - &solved * solved.transpose());
        let (cost, by_noise) =
            (0.5 * (values.dot(&solved) + factor.ln_determinant()), sizes.noise * weights.trace());
        let &[noise, discrepancy, rate] = at else { return Some((cost, vec![by_noise])) };
        let (ratio, rate) = ((discrepancy - noise) / RATIO_SPREAD, (rate - self.usual_rate()) / RATE_SPREAD);
        let gradient = vec![
            by_noise - ratio / RATIO_SPREAD,
            weights.dot(&shared) + ratio / RATIO_SPREAD,
            rate / RATE_SPREAD - weights.dot(&shared.component_mul(&distances)),
        ];
        Some((cost + 0.5 * (ratio * ratio + rate * rate), gradient))
    }
}

fn sizes(logs: &[f64]) -> ErrorSizes {
    let size = |slot: usize| logs.get(slot).map_or(0.0, |log| log.exp());
    ErrorSizes { noise: size(0), discrepancy: size(1), rate: size(2) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;

    #[test]
    fn noise_is_the_mean_square_less_what_is_known_and_never_collapses() {
        let known = DMatrix::identity(4, 4) * 0.5;
        let noise =
            |values: &[f64]| Residuals::new(values, &known, None).unwrap().estimate(0.01).unwrap().noise;
        assert!((noise(&[1.0, -3.0, 1.0, 1.0]) - 2.5).abs() < 1e-2);
        assert!((noise(&[0.0; 4]) - 0.01).abs() < 1e-9);
    }

    #[test]
    fn an_autoregression_gives_back_its_sizes() {
        let (random, mut bias, kept) = (&mut Random::new(3, 0), 0.0, (-0.2f64).exp());
        let mut next = || {
            bias = kept * bias + 2.0 * (1.0 - kept * kept).sqrt() * random.normal();
            bias + random.normal()
        };
        let (places, values): (Vec<f64>, Vec<f64>) = (0..300).map(|x| (f64::from(x), next())).unzip();
        let found = Residuals::new(&values, &DMatrix::zeros(300, 300), Some(&places))
            .unwrap()
            .estimate(1e-6)
            .unwrap();
        for (found, truth) in [(found.noise, 1.0), (found.discrepancy, 4.0), (found.rate, 0.2)] {
            assert!((found / truth).ln().abs() < 0.5, "{found} for {truth}");
        }
    }
}
