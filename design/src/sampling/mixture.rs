//! A mixture of Student t distributions and the uniform one, fitted to weighted points.
//!
//! The t distributions live on the normal quantiles of the coordinates. There a parameter that fills
//! its range is normal too, so corners get their due, and no draw falls outside the cube.

use calibrant_emulator::Points;
use serde::{Deserialize, Serialize};

use super::student::{Component, best_mixture, weighty};
use crate::logs::log_sum;
use crate::{Random, normal};

/// A proposal distribution on the unit cube. A planner keeps it from one decision to the next.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mixture {
    dimension: usize,
    uniform_share: f64,
    components: Vec<Component>,
}

impl Mixture {
    pub(crate) fn uniform(dimension: usize) -> Self {
        Self { dimension, uniform_share: 1.0, components: Vec::new() }
    }

    pub(crate) fn fit(points: &Points, weights: &[f64], uniform_share: f64, random: &mut Random) -> Self {
        let dimension = points.dimension();
        let (points, weights) = weighty(points, weights);
        let points = quantiles(&points);
        let with = |components: &[Component]| {
            let mut components = components.to_vec();
            components.iter_mut().for_each(|component| component.share *= 1.0 - uniform_share);
            Self { dimension, uniform_share, components }
        };
        let log_density = |components: &[Component]| with(components).log_density_at(&points);
        best_mixture(&points, &weights, &log_density, random)
            .map_or(Self::uniform(dimension), |best| with(&best))
    }

    pub(crate) fn dimension(&self) -> usize {
        self.dimension
    }

    pub(crate) fn draw(&self, count: usize, random: &mut Random) -> Points {
        let draw = |_| {
            let mut mark = random.uniform();
            let component = self.components.iter().find(|component| {
                mark -= component.share;
                mark < 0.0
            });
            match component {
                Some(component) => component.draw(random).into_iter().map(normal::cdf).collect(),
                None => random.point(self.dimension),
            }
        };
        Points::from_rows(self.dimension, (0..count).map(draw))
    }

    pub(crate) fn log_density(&self, points: &Points) -> Vec<f64> {
        self.log_density_at(&quantiles(points))
    }

    /// The density on the cube, at the points with these quantiles.
    fn log_density_at(&self, quantiles: &Points) -> Vec<f64> {
        let parts: Vec<Vec<f64>> =
            self.components.iter().map(|component| component.log_density(quantiles)).collect();
        let mut terms = vec![self.uniform_share.ln(); parts.len() + 1];
        let total = |(index, point): (usize, &[f64])| {
            let stretch: f64 = point.iter().map(|z| normal::log_density(*z)).sum();
            terms.iter_mut().zip(&parts).for_each(|(term, part)| *term = part[index] - stretch);
            log_sum(&terms)
        };
        quantiles.iter().enumerate().map(total).collect()
    }
}

fn quantiles(points: &Points) -> Points {
    let mut quantiles = points.clone();
    quantiles.iter_mut().flatten().for_each(|x| *x = normal::quantile(x.clamp(1e-12, 1.0 - 1e-12)));
    quantiles
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;

    use super::*;
    use crate::logs::normalised;
    use crate::sampling::student::moments;

    #[test]
    fn draws_weighted_by_the_density_are_uniform() {
        let mut random = Random::new(3, 0);
        let points = random.points(2, 2000);
        let logs: Vec<f64> = points.iter().map(|x| -((x[0] - x[1] * x[1]) / 0.1).powi(2)).collect();
        let mixture = Mixture::fit(&points, &normalised(&logs, 1.0), 0.3, &mut random);
        let draws = mixture.draw(100_000, &mut random);
        let near_curve = draws.iter().filter(|x| (x[0] - x[1] * x[1]).abs() < 0.2).count();
        assert!(near_curve > 65_000, "{near_curve}");
        let (centre, covariance) = moments(&draws, &normalised(&mixture.log_density(&draws), -1.0));
        assert!((centre.add_scalar(-0.5)).amax() < 0.01, "{centre}");
        assert!((covariance - DMatrix::identity(2, 2) / 12.0).amax() < 0.003);
    }
}
