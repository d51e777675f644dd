//! A mixture of Student t distributions and the uniform one, fitted to weighted points.
//!
//! The t distributions live on the normal quantiles of the coordinates. There a parameter that fills
//! its range is normal too, so corners get their due, and no draw falls outside the cube.

use calibrant_emulator::Points;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::domain::squared_distance;
use crate::logs::{effective_size, log_sum};
use crate::{Random, normal};

/// Degrees of freedom: tails heavy enough to keep importance weights bounded.
const FREEDOM: usize = 9;
const COMPONENTS: [usize; 3] = [1, 3, 8];
const FITTING_ROUNDS: usize = 5;

/// A proposal distribution on the unit cube. A planner keeps it from one decision to the next.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mixture {
    dimension: usize,
    uniform_share: f64,
    components: Vec<Component>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Component {
    share: f64,
    centre: Vec<f64>,
    /// The lower Cholesky factor of the scale matrix, row after row.
    root: Vec<f64>,
}

impl Component {
    fn fit(points: &Points, weights: &[f64], least_spread: &[f64]) -> Option<Self> {
        let (dimension, share) = (points.dimension(), weights.iter().sum::<f64>());
        if share < 1e-4 {
            return None;
        }
        let weights: Vec<f64> = weights.iter().map(|weight| weight / share).collect();
        let (centre, mut covariance) = moments(points, &weights);
        // A few points cannot span all directions, so each variance is raised in proportion.
        let padding = (dimension as f64 / effective_size(&weights)).powi(2).min(1.0) * 0.1 + 1e-9;
        for (input, least) in least_spread.iter().enumerate() {
            covariance[(input, input)] += padding * covariance[(input, input)] + least;
        }
        let lower = covariance.cholesky()?.unpack();
        let root = (0..dimension)
            .flat_map(|row| (0..=row).map(move |column| (row, column)))
            .map(|at| lower[at])
            .collect();
        Some(Self { share, centre: centre.as_slice().to_vec(), root })
    }

    fn rows(&self) -> impl Iterator<Item = &[f64]> {
        (0..self.centre.len()).map(|row| &self.root[row * (row + 1) / 2..][..=row])
    }

    /// log (share · density) at each point.
    fn log_density(&self, points: &Points) -> Vec<f64> {
        let (freedom, dimension) = (FREEDOM as f64, self.centre.len() as f64);
        let ln_gamma = statrs::function::gamma::ln_gamma;
        let constant = self.share.ln() + ln_gamma(0.5 * (freedom + dimension))
            - ln_gamma(0.5 * freedom)
            - 0.5 * dimension * (freedom * std::f64::consts::PI).ln()
            - self.rows().map(|row| row[row.len() - 1].ln()).sum::<f64>();
        let mut solved = vec![0.0; self.centre.len()];
        let density = |point: &[f64]| {
            for (input, row) in self.rows().enumerate() {
                let known: f64 = row[..input].iter().zip(&solved).map(|(a, b)| a * b).sum();
                solved[input] = (point[input] - self.centre[input] - known) / row[input];
            }
            let distance: f64 = solved.iter().map(|z| z * z).sum();
            constant - 0.5 * (freedom + dimension) * (1.0 + distance / freedom).ln()
        };
        points.iter().map(density).collect()
    }

    fn draw(&self, random: &mut Random) -> Vec<f64> {
        let chi_square: f64 = (0..FREEDOM).map(|_| random.normal().powi(2)).sum();
        let stretch = (FREEDOM as f64 / chi_square).sqrt();
        let normals: Vec<f64> = self.centre.iter().map(|_| stretch * random.normal()).collect();
        let offset = |row: &[f64]| row.iter().zip(&normals).map(|(a, b)| a * b).sum::<f64>();
        self.rows().zip(&self.centre).map(|(row, centre)| centre + offset(row)).collect()
    }
}

/// The mean and covariance of points whose weights sum to 1.
pub(crate) fn moments(points: &Points, weights: &[f64]) -> (DVector<f64>, DMatrix<f64>) {
    let mut columns =
        DMatrix::from_iterator(points.dimension(), points.len(), points.iter().flatten().copied());
    let centre = &columns * DVector::from_column_slice(weights);
    for (mut column, weight) in columns.column_iter_mut().zip(weights) {
        column -= &centre;
        column *= weight.sqrt();
    }
    let covariance = &columns * columns.transpose();
    (centre, covariance)
}

impl Mixture {
    pub(crate) fn uniform(dimension: usize) -> Self {
        Self { dimension, uniform_share: 1.0, components: Vec::new() }
    }

    /// Fits by expectation-maximisation, with the number of components that Akaike's criterion prefers.
    pub(crate) fn fit(points: &Points, weights: &[f64], uniform_share: f64, random: &mut Random) -> Self {
        let (dimension, total) = (points.dimension(), weights.iter().sum::<f64>());
        let weighty: Vec<usize> = (0..points.len()).filter(|&index| weights[index] > 1e-7 * total).collect();
        let points = &quantiles(&points.select(weighty.iter().copied()));
        let weights: Vec<f64> = weighty.iter().map(|&index| weights[index] / total).collect();
        let size = if weights.is_empty() { 0.0 } else { effective_size(&weights) };
        let supported = |count: &usize| {
            !weights.is_empty() && (*count == 1 || count * 5 * (dimension + 2) <= size as usize)
        };
        let fits = COMPONENTS.into_iter().filter(supported).filter_map(|count| {
            let mut components = expectation_maximisation(points, &weights, count, random);
            let total: f64 = components.iter().map(|component| component.share).sum();
            components.iter_mut().for_each(|component| component.share *= (1.0 - uniform_share) / total);
            let parameters = components.len() * (dimension + 1) * (dimension + 2) / 2;
            let mixture = Self { dimension, uniform_share, components };
            let fit: f64 =
                mixture.log_density_at(points).iter().zip(&weights).map(|(log, weight)| log * weight).sum();
            (parameters > 0).then_some((size * fit - parameters as f64, mixture))
        });
        fits.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(Self::uniform(dimension), |(_, mixture)| mixture)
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

fn expectation_maximisation(
    points: &Points,
    weights: &[f64],
    count: usize,
    random: &mut Random,
) -> Vec<Component> {
    let variances = moments(points, weights).1.diagonal();
    let least_spread: Vec<f64> = variances.iter().map(|variance| 1e-9 * variance + 1e-24).collect();
    let fit = |claims: &[Vec<f64>]| -> Vec<Component> {
        claims.iter().filter_map(|claim| Component::fit(points, claim, &least_spread)).collect()
    };
    let mut components = fit(&first_claims(points, weights, variances.as_slice(), count, random));
    for _ in 1..if count > 1 { FITTING_ROUNDS } else { 0 } {
        let mut claims: Vec<Vec<f64>> =
            components.iter().map(|component| component.log_density(points)).collect();
        for (index, weight) in weights.iter().enumerate() {
            let top = claims.iter().map(|claim| claim[index]).fold(f64::MIN, f64::max);
            claims.iter_mut().for_each(|claim| claim[index] = (claim[index] - top).exp());
            let scale = weight / claims.iter().map(|claim| claim[index]).sum::<f64>();
            claims.iter_mut().for_each(|claim| claim[index] *= scale);
        }
        components = fit(&claims);
    }
    components
}

/// Each point's weight, given to the nearest of `count` seeds that were drawn far apart (k-means++).
fn first_claims(
    points: &Points,
    weights: &[f64],
    variances: &[f64],
    count: usize,
    random: &mut Random,
) -> Vec<Vec<f64>> {
    let mut scaled = points.clone();
    for point in scaled.iter_mut() {
        point.iter_mut().zip(variances).for_each(|(x, variance)| *x /= variance.sqrt().max(1e-12));
    }
    let mut nearest = vec![(0, 1.0); points.len()];
    for component in 0..count {
        let odds: Vec<f64> = weights.iter().zip(&nearest).map(|(weight, (_, gap))| weight * gap).collect();
        let seed = &scaled[random.resample(&odds, 1)[0]];
        for (nearest, point) in nearest.iter_mut().zip(scaled.iter()) {
            let gap = squared_distance(point, seed);
            if component == 0 || gap < nearest.1 {
                *nearest = (component, gap);
            }
        }
    }
    let claim = |component| {
        weights
            .iter()
            .zip(&nearest)
            .map(|(w, (owner, _))| if *owner == component { *w } else { 0.0 })
            .collect()
    };
    (0..count).map(claim).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::logs::normalised;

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
