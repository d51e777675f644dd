//! Compares an answer to a field problem with its true posterior.

use calibrant_emulator::Points;
use nalgebra::{DMatrix, DVector};

use super::problems::FieldProblem;
use crate::Fallible;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Score {
    /// The total variation distance between the marginals, over the reference's deciles, averaged
    /// over the parameters. Sampling alone gives about 0.04.
    pub(crate) marginal: f64,
    /// The symmetrised Kullback-Leibler divergence between normals with the two means and
    /// covariances, for each parameter.
    pub(crate) joint: f64,
    /// How much higher the simulator's median chi-square is at the samples, for each parameter.
    pub(crate) excess: f64,
}

impl Score {
    /// `samples` are on the unit cube.
    pub(crate) fn of(problem: &FieldProblem, samples: &Points) -> Fallible<Self> {
        let reference = problem.on_cube(&problem.reference()?);
        let dimension = samples.dimension();
        let median_misfit = |points: &Points| {
            let some = points.iter().step_by((points.len() / 400).max(1));
            quantile(some.map(|point| problem.chi_square(point)).collect(), 0.5)
        };
        let [ours, theirs] = [samples, &reference].map(as_columns);
        let distances = (0..dimension).map(|input| {
            marginal_distance(
                ours.row(input).iter().copied().collect(),
                theirs.row(input).iter().copied().collect(),
            )
        });
        Ok(Self {
            marginal: distances.sum::<f64>() / dimension as f64,
            joint: divergence(&trimmed(&ours, &theirs), &trimmed(&theirs, &theirs)) / dimension as f64,
            excess: (median_misfit(samples) - median_misfit(&reference)) / dimension as f64,
        })
    }

    pub(crate) fn is_solved(self) -> bool {
        self.marginal < 0.15 && self.joint < 0.125 && self.excess < 1.0
    }
}

fn as_columns(points: &Points) -> DMatrix<f64> {
    DMatrix::from_iterator(points.dimension(), points.len(), points.iter().flatten().copied())
}

fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(share * (values.len() - 1) as f64).round() as usize]
}

/// Two more bins hold what lies beyond all of the reference.
fn marginal_distance(ours: Vec<f64>, theirs: Vec<f64>) -> f64 {
    let mut edges: Vec<f64> =
        (0..=10).map(|tenth| quantile(theirs.clone(), f64::from(tenth) / 10.0)).collect();
    edges[0] -= 1e-12;
    let mut gaps = [0.0; 12];
    for (values, sign) in [(ours, 1.0), (theirs, -1.0)] {
        values
            .iter()
            .for_each(|value| gaps[edges.partition_point(|edge| edge < value)] += sign / values.len() as f64);
    }
    0.5 * gaps.iter().map(|gap| gap.abs()).sum::<f64>()
}

fn moments(points: &DMatrix<f64>) -> (DVector<f64>, DMatrix<f64>) {
    let mean = points.column_mean();
    let centred = points.map_with_location(|input, _, x| x - mean[input]);
    (mean, &centred * centred.transpose() / (points.ncols() - 1) as f64)
}

/// In units in which `by` has mean 0 and covariance I.
fn whitened(points: &DMatrix<f64>, by: &DMatrix<f64>) -> DMatrix<f64> {
    let (mean, covariance) = moments(by);
    let root = covariance.cholesky().expect("the reference spans every direction").unpack();
    root.solve_lower_triangular_unchecked(&points.map_with_location(|input, _, x| x - mean[input]))
}

/// Without the farthest hundredth, so that a few strays do not decide the covariance.
fn trimmed(points: &DMatrix<f64>, by: &DMatrix<f64>) -> DMatrix<f64> {
    let distances: Vec<f64> = whitened(points, by).column_iter().map(|point| point.norm_squared()).collect();
    let farthest = quantile(distances.clone(), 0.99);
    points.select_columns(
        &(0..distances.len()).filter(|&point| distances[point] <= farthest).collect::<Vec<_>>(),
    )
}

fn divergence(ours: &DMatrix<f64>, theirs: &DMatrix<f64>) -> f64 {
    let (gap, spread) = moments(&whitened(ours, theirs));
    let Some(inverse) = spread.clone().try_inverse() else { return f64::INFINITY };
    (spread.trace() + inverse.trace() + gap.norm_squared() + gap.dot(&(&inverse * &gap))
        - 2.0 * gap.len() as f64)
        / 4.0
}

/// Whether every output is within 3 sd of its observation.
pub(crate) fn matches(problem: &FieldProblem, unit: &[f64]) -> bool {
    problem.misfits(unit).iter().all(|misfit| misfit.abs() <= 3.0)
}
