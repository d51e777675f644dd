//! Multivariate Student t distributions, and mixtures of them that are fitted to weighted points.

use calibrant_emulator::{Points, multiply};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::Random;
use crate::domain::squared_distance;
use crate::logs::effective_size;

/// Degrees of freedom: tails heavy enough to keep importance weights bounded.
const FREEDOM: usize = 9;
const COMPONENTS: [usize; 3] = [1, 3, 8];
const FITTING_ROUNDS: usize = 5;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Component {
    pub(super) share: f64,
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
    pub(super) fn log_density(&self, points: &Points) -> Vec<f64> {
        let (freedom, dimension) = (FREEDOM as f64, self.centre.len() as f64);
        let ln_gamma = statrs::function::gamma::ln_gamma;
        let constant = self.share.ln() + ln_gamma(0.5 * (freedom + dimension))
            - ln_gamma(0.5 * freedom)
            - 0.5 * dimension * (freedom * std::f64::consts::PI).ln()
            - self.rows().map(|row| row[row.len() - 1].ln()).sum::<f64>();
        let mut solved = vec![0.0; self.centre.len()];
        let density = |point: &[f64]| {
            constant - 0.5 * (freedom + dimension) * (1.0 + self.whiten(point, &mut solved) / freedom).ln()
        };
        points.iter().map(density).collect()
    }

    /// Writes a point's offset in units of the scale, and returns its squared length.
    fn whiten(&self, point: &[f64], solved: &mut [f64]) -> f64 {
        for (input, row) in self.rows().enumerate() {
            let known: f64 = row[..input].iter().zip(&*solved).map(|(a, b)| a * b).sum();
            solved[input] = (point[input] - self.centre[input] - known) / row[input];
        }
        solved.iter().map(|z| z * z).sum()
    }

    fn colour(&self, solved: &[f64]) -> Vec<f64> {
        let offset = |row: &[f64]| row.iter().zip(solved).map(|(a, b)| a * b).sum::<f64>();
        self.rows().zip(&self.centre).map(|(row, centre)| centre + offset(row)).collect()
    }

    pub(super) fn draw(&self, random: &mut Random) -> Vec<f64> {
        let stretch = (FREEDOM as f64 / random.chi_square(FREEDOM)).sqrt();
        self.colour(&self.centre.iter().map(|_| stretch * random.normal()).collect::<Vec<f64>>())
    }

    /// A Crank-Nicolson step of a `size` from 0 to 1, which leaves this distribution as it is.
    pub(super) fn step(&self, from: &[f64], size: f64, random: &mut Random) -> Vec<f64> {
        let mut solved = vec![0.0; from.len()];
        let distance = self.whiten(from, &mut solved);
        let stretch = ((FREEDOM as f64 + distance) / random.chi_square(FREEDOM + from.len())).sqrt();
        let kept = (1.0 - size * size).sqrt();
        solved.iter_mut().for_each(|z| *z = kept * *z + size * stretch * random.normal());
        self.colour(&solved)
    }
}

/// The mean and covariance of points whose weights sum to 1.
pub(super) fn moments(points: &Points, weights: &[f64]) -> (DVector<f64>, DMatrix<f64>) {
    let mut columns =
        DMatrix::from_iterator(points.dimension(), points.len(), points.iter().flatten().copied());
    let centre = &columns * DVector::from_column_slice(weights);
    for (mut column, weight) in columns.column_iter_mut().zip(weights) {
        column -= &centre;
        column *= weight.sqrt();
    }
    let covariance = multiply(&columns, &columns.transpose());
    (centre, covariance)
}

/// The points that have any weight to speak of, with weights that sum to about 1.
pub(super) fn weighty(points: &Points, weights: &[f64]) -> (Points, Vec<f64>) {
    let total: f64 = weights.iter().sum();
    let kept = (0..points.len()).filter(|&index| weights[index] > 1e-7 * total);
    (points.select(kept.clone()), kept.map(|index| weights[index] / total).collect())
}

/// Fits by expectation-maximisation, with the number of components that Akaike's criterion prefers.
/// `log_density` is that of the points under some components, whose shares sum to 1.
pub(super) fn best_mixture(
    points: &Points,
    weights: &[f64],
    log_density: &dyn Fn(&[Component]) -> Vec<f64>,
    random: &mut Random,
) -> Option<Vec<Component>> {
    let dimension = points.dimension();
    let size = (!weights.is_empty()).then(|| effective_size(weights))?;
    let is_supported = |count: &usize| *count == 1 || count * 5 * (dimension + 2) <= size as usize;
    let fits = COMPONENTS.into_iter().filter(is_supported).filter_map(|count| {
        let mut components = expectation_maximisation(points, weights, count, random);
        let total: f64 = components.iter().map(|component| component.share).sum();
        components.iter_mut().for_each(|component| component.share /= total);
        let parameters = components.len() * (dimension + 1) * (dimension + 2) / 2;
        let fit: f64 = log_density(&components).iter().zip(weights).map(|(log, weight)| log * weight).sum();
        (parameters > 0).then_some((size * fit - parameters as f64, components))
    });
    fits.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, components)| components)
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
