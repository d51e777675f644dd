//! Estimates a shared kernel by restricted likelihood.
//!
//! The outputs are taken to be on one scale, such as that of their errors, and to have one variance
//! between them. So the kernel suits those that are hardest to predict on that scale:
//!
//! −log likelihood ∝ ½ (log|K| + log|HᵀK⁻¹H| + (n − t) log tr(YᵀPY)).

use nalgebra::DMatrix;

use super::frame::Frame;
use super::{SharedKernel, SharedProcess};
use crate::hyperparameters::{LENGTHS, NUGGET_SHARES, length_penalty, reach, typical_length};
use crate::linalg::{add_product, view};
use crate::optimise::minimise;
use crate::{Kernel, Points};

/// Many outputs say more of the kernel than one, but they are never independent. Against the
/// lengths' prior, they count as at most so many.
const MOST_WEIGHT: f64 = 3.0;
/// The least length, in the frame that the runs fill.
const SHORTEST: f64 = 0.05;
/// Gains in log likelihood below this are not worth another evaluation.
const TOLERANCE: f64 = 0.5;
/// The prior on the nugget is ∝ nugget^−0.1 on the log scale: in doubt, a function is smooth.
const NUGGET_PENALTY: f64 = 0.1;
/// Large enough for the likelihood to show whether a larger one is needed.
const FIRST_NUGGET: f64 = 1e-6;

impl SharedKernel {
    /// A guess for runs at `inputs`, before their outputs are seen.
    pub fn typical(kernel: Kernel, degree: usize, inputs: &Points) -> Self {
        let length = typical_length(kernel, inputs.dimension());
        let lengths = Frame::around(inputs, 0).lengths_without(std::iter::repeat(length));
        Self { kernel, lengths, nugget: FIRST_NUGGET, degree }
    }

    /// With another correlation function, and lengths that make it about as smooth.
    pub fn recast(&self, kernel: Kernel) -> Self {
        let lengths = self.lengths.iter().map(|length| length * reach(kernel) / reach(self.kernel)).collect();
        Self { kernel, lengths, ..self.clone() }
    }

    /// The lengths and nugget that suit the runs best, from a search that starts at these, and the
    /// −log posterior density there. That can be compared between kernels of the same degree.
    pub fn refined(&self, inputs: &Points, outputs: &DMatrix<f64>) -> Option<(Self, f64)> {
        let frame = Frame::around(inputs, self.degree);
        let dimension = inputs.dimension();
        let weight = MOST_WEIGHT.min(outputs.ncols() as f64);
        // Below the outputs' rounding, a smaller residual is no better.
        let floor = 1e-28 * outputs.norm_squared() + 1e-200;
        let kernel_at = |logs: &[f64]| Self {
            lengths: frame.lengths_without(logs[..dimension].iter().map(|log| log.exp())),
            nugget: logs[dimension].exp(),
            ..self.clone()
        };
        let cost = |logs: &[f64]| {
            let process = SharedProcess::in_frame(&kernel_at(logs), &frame, inputs, outputs).ok()?;
            let (mut value, mut gradient) = process.deviance(floor);
            value *= weight;
            gradient.iter_mut().for_each(|slope| *slope *= weight);
            for (slope, log_length) in gradient.iter_mut().zip(&logs[..dimension]) {
                let (penalty, by_length) = length_penalty(self.kernel, dimension, *log_length);
                value += penalty;
                *slope += by_length;
            }
            gradient[dimension] += NUGGET_PENALTY;
            Some((value + NUGGET_PENALTY * logs[dimension], gradient))
        };
        let logs = |(low, high): (f64, f64)| (low.ln(), high.ln());
        let bounds = [vec![logs((SHORTEST, LENGTHS.1)); dimension], vec![logs(NUGGET_SHARES)]].concat();
        let lengths = frame.lengths_within(&self.lengths);
        let descend = |nugget: f64| {
            let start: Vec<f64> = lengths.iter().chain([&nugget]).map(|value| value.ln()).collect();
            minimise(cost, &start, &bounds, (TOLERANCE, f64::INFINITY))
        };
        let (best, value) = descend(self.nugget).or_else(|| descend(self.nugget.max(FIRST_NUGGET)))?;
        Some((kernel_at(&best), value))
    }
}

impl SharedProcess {
    /// The −log likelihood, and its slopes by each log length and by the log nugget. The slope by
    /// any θ is ½ tr((P − PY YᵀP/s) ∂K/∂θ), where s is the outputs' summed variance.
    pub(super) fn deviance(&self, floor: f64) -> (f64, Vec<f64>) {
        let variance = (self.residuals.norm_squared() + floor) / self.freedom();
        let log_determinant = self.factor.log_determinant() + self.term_factor.log_determinant();
        let mut weights = self.precision();
        add_product(&mut weights, -1.0 / variance, view(&self.weights), view(&self.weights).transpose());
        let mut gradient = self.correlation.length_slopes(&self.framed, &weights);
        gradient.push(0.5 * weights.trace() * self.kernel.nugget);
        (0.5 * (log_determinant + self.freedom() * variance.ln()), gradient)
    }
}
