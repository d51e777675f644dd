//! Coordinates in which some runs fill the unit cube, however closely they lie together.

use nalgebra::DVector;

use crate::linalg::{Matrix, product, view};
use crate::{Mean, Points};

/// The standard deviation of a uniform number on the unit interval.
const UNIFORM_SD: f64 = 0.288_675_134_594_812_9;
/// Runs that are closer than this along an input say nothing of it, and it is left unscaled.
const LEAST_SPREAD: f64 = 1e-12;
/// The least variance, against the others, that is ascribed to a direction in which the runs are flat.
const FLATNESS: f64 = 1e-10;

#[derive(Debug, Clone)]
pub(super) struct Frame {
    centre: Vec<f64>,
    /// The part of each input's unit interval that the frame's spans.
    spans: Vec<f64>,
    /// Decorrelates the runs for the polynomial terms, which runs along a thin ridge would
    /// otherwise make collinear. The kernel keeps the inputs' own axes.
    whitening: Matrix,
    mean: Mean,
}

impl Frame {
    /// The mean gets the highest degree up to `degree` that leaves a few runs to spare.
    pub(super) fn around(inputs: &Points, degree: usize) -> Self {
        let dimension = inputs.dimension();
        let column =
            |input: usize| DVector::from_iterator(inputs.len(), inputs.iter().map(|point| point[input]));
        let span = |spread: f64| if spread > LEAST_SPREAD { spread / UNIFORM_SD } else { 1.0 };
        let all: Vec<usize> = (0..dimension).collect();
        let mut means = (1..=degree).rev().map(|degree| Mean::polynomial(&all, degree));
        let mean = means.find(|mean| mean.terms().len() + 2 + mean.terms().len() / 8 <= inputs.len());
        let mut frame = Self {
            centre: (0..dimension).map(|input| column(input).mean()).collect(),
            spans: (0..dimension).map(|input| span(centred_sd(column(input)))).collect(),
            whitening: Matrix::identity(dimension, dimension),
            mean: mean.unwrap_or_else(|| Mean::polynomial(&[], 0)),
        };
        let offsets = offsets(&frame.place(inputs));
        let correlation = offsets.tr_mul(&offsets) / (inputs.len() as f64 * UNIFORM_SD * UNIFORM_SD);
        if let Some(factor) = (correlation + FLATNESS * &frame.whitening).cholesky() {
            factor.l().solve_lower_triangular_mut(&mut frame.whitening);
        }
        frame
    }

    pub(super) fn degree(&self) -> usize {
        self.mean.terms().last().map_or(0, Vec::len)
    }

    pub(super) fn spreads(&self) -> Vec<f64> {
        self.spans.iter().map(|span| span * UNIFORM_SD).collect()
    }

    pub(super) fn place(&self, points: &Points) -> Points {
        let mut framed = points.clone();
        for point in framed.iter_mut() {
            for ((x, centre), span) in point.iter_mut().zip(&self.centre).zip(&self.spans) {
                *x = 0.5 + (*x - centre) / span;
            }
        }
        framed
    }

    /// Lengths on the unit cube in the frame's coordinates, and back.
    pub(super) fn lengths_within(&self, lengths: &[f64]) -> Vec<f64> {
        lengths.iter().zip(&self.spans).map(|(length, span)| length / span).collect()
    }

    pub(super) fn lengths_without(&self, lengths: impl Iterator<Item = f64>) -> Vec<f64> {
        lengths.zip(&self.spans).map(|(length, span)| length * span).collect()
    }

    /// The polynomial's terms at points of the frame, a row a point.
    pub(super) fn terms(&self, framed: &Points) -> Matrix {
        let white = product(view(&offsets(framed)), view(&self.whitening).transpose());
        let mut terms = Matrix::from_element(framed.len(), self.mean.terms().len(), 1.0);
        for (mut values, term) in terms.column_iter_mut().zip(self.mean.terms()) {
            term.iter().for_each(|&input| values.component_mul_assign(&white.column(input)));
        }
        terms
    }
}

fn centred_sd(values: DVector<f64>) -> f64 {
    values.add_scalar(-values.mean()).norm() / (values.len() as f64).sqrt()
}

/// From the middle of the cube, a row a point.
fn offsets(points: &Points) -> Matrix {
    Matrix::from_row_iterator(points.len(), points.dimension(), points.iter().flatten().map(|x| x - 0.5))
}
