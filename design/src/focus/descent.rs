//! The best fit by a patch: Levenberg and Marquardt's method on its means.
//!
//! The emulator's variance counts as misfit, which keeps a step where the emulator knows the
//! simulator, as a trust region would.

use calibrant_emulator::Points;
use nalgebra::{DMatrix, DVector};

use super::Patch;
use crate::Domain;

/// Slopes are differences over this share of the runs' spread.
const STEP: f64 = 1e-3;
/// The factors on the damping that each iteration tries.
const DAMPINGS: [f64; 5] = [0.01, 0.1, 1.0, 10.0, 300.0];
const MOST_ITERATIONS: usize = 25;
/// The descent ends when an iteration lowers the deviance by less than this, or by less than this share.
const TOLERANCE: (f64, f64) = (1e-2, 1e-4);

/// Where a descent ended.
#[derive(Debug, Clone)]
pub struct Optimum {
    pub point: Vec<f64>,
    /// Chi-square − 2 log prior, by the emulator's means.
    pub deviance: f64,
    /// The emulator's variance there, summed over the misfits.
    pub variance: f64,
    /// JᵀJ, for the misfits' slopes J: the posterior's precision if they were constant.
    pub(super) information: DMatrix<f64>,
}

/// The residuals at some points, a row each, and the deviances.
struct Evaluated {
    /// The directions' means, and last the root of the variance that counts.
    residuals: DMatrix<f64>,
    /// −2 log prior
    penalties: Vec<f64>,
    shares: Vec<f64>,
}

impl Evaluated {
    fn cost(&self, point: usize) -> f64 {
        self.residuals.row(point).norm_squared() + self.penalties[point]
    }
}

/// Descends from `start`, adding `caution` times the emulator's variance to the deviance.
pub fn descend(patch: &Patch, domain: &dyn Domain, start: &[f64], caution: f64) -> Optimum {
    let dimension = start.len();
    let spreads = patch.process().spreads();
    let directions = patch.variances().len();
    let weight = caution * patch.total_variance();
    let evaluate = |points: &Points| {
        let prediction = patch.predict(points);
        let mut residuals = prediction.means.insert_column(directions, 0.0);
        residuals
            .column_mut(directions)
            .iter_mut()
            .zip(&prediction.shares)
            .for_each(|(root, share)| *root = (weight * share).sqrt());
        let penalties = domain.log_prior(points).iter().map(|log| -2.0 * log).collect();
        Evaluated { residuals, penalties, shares: prediction.shares }
    };

    let mut point: Vec<f64> = start.iter().map(|x| x.clamp(0.0, 1.0)).collect();
    let mut damping = 1.0;
    let mut is_done = false;
    for iteration in 0.. {
        // The slopes are by each input in units of its spread, and are taken towards the middle of the cube.
        let steps: Vec<f64> = point.iter().map(|x| STEP.copysign(0.5 - x)).collect();
        let mut probes = Points::from_rows(dimension, vec![&point; dimension + 1]);
        (0..dimension).for_each(|input| probes[input + 1][input] += steps[input] * spreads[input]);
        let here = evaluate(&probes);
        let slopes = DMatrix::from_fn(directions + 1, dimension, |row, input| {
            (here.residuals[(input + 1, row)] - here.residuals[(0, row)]) / steps[input]
        });
        if is_done || iteration == MOST_ITERATIONS {
            let of_means = slopes.rows(0, directions);
            return Optimum {
                deviance: patch.least_chi_square() + here.cost(0) - weight * here.shares[0],
                variance: patch.total_variance() * here.shares[0],
                information: of_means
                    .tr_mul(&of_means)
                    .map_with_location(|a, b, entry| entry / (spreads[a] * spreads[b])),
                point,
            };
        }
        let by_prior = DVector::from_fn(dimension, |input, _| {
            0.5 * (here.penalties[input + 1] - here.penalties[0]) / steps[input]
        });
        let gradient = slopes.tr_mul(&here.residuals.row(0).transpose()) + by_prior;
        let is_free = |&input: &usize| {
            !(point[input] <= 0.0 && gradient[input] > 0.0 || point[input] >= 1.0 && gradient[input] < 0.0)
        };
        let free: Vec<usize> = (0..dimension).filter(is_free).collect();
        let curvature = slopes.tr_mul(&slopes).select_rows(&free).select_columns(&free);
        // At a damping of 1, the step is no longer than the runs' spread.
        let unit = gradient.select_rows(&free).norm() + f64::MIN_POSITIVE;
        let mut trials = Points::from_rows(dimension, vec![&point; DAMPINGS.len()]);
        for (trial, factor) in trials.iter_mut().zip(DAMPINGS) {
            let damped =
                &curvature + DMatrix::from_diagonal_element(free.len(), free.len(), factor * damping * unit);
            let step = damped.cholesky().map(|damped| damped.solve(&gradient.select_rows(&free)));
            for (&input, step) in free.iter().zip(step.iter().flatten()).filter(|(_, step)| step.is_finite())
            {
                trial[input] = (trial[input] - step * spreads[input]).clamp(0.0, 1.0);
            }
        }
        let tried = evaluate(&trials);
        let best = (0..DAMPINGS.len()).min_by(|&a, &b| tried.cost(a).total_cmp(&tried.cost(b))).unwrap_or(0);
        let gain = here.cost(0) - tried.cost(best);
        if gain > 0.0 {
            point = trials[best].to_vec();
            damping = (damping * DAMPINGS[best]).clamp(1e-6, 1e3);
        }
        is_done = gain.is_nan() || gain < TOLERANCE.0.max(TOLERANCE.1 * here.cost(0).abs());
    }
    unreachable!("the last iteration returns")
}
