//! Independent emulators, seen on the scale on which each is compared with its target.

use calibrant_emulator::{Error, Points, Prediction, Process};
use nalgebra::DMatrix;
use rayon::prelude::*;

/// What is assumed of a run whose result has not come back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Imputation {
    /// It gives what the emulator expects, so that only variances change.
    #[default]
    KrigingBeliever,
    /// It gives the average of the runs so far.
    ConstantLiar,
}

impl Imputation {
    pub(crate) fn lie(self, process: &Process) -> Option<f64> {
        let outputs = process.outputs();
        (self == Self::ConstantLiar).then(|| outputs.iter().sum::<f64>() / outputs.len() as f64)
    }

    /// The process as it would be if the `pending` runs gave their imputed results.
    pub(crate) fn impute(self, process: &Process, pending: &Points) -> Result<Process, Error> {
        let outputs =
            self.lie(process).map_or_else(|| process.predict(pending).means, |lie| vec![lie; pending.len()]);
        process.extended_robustly(pending, &outputs)
    }
}

/// Direction j is (fⱼ − targetⱼ)/sdⱼ.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Scale {
    pub(crate) target: f64,
    pub(crate) sd: f64,
    /// The factor on the variances of an emulator that proved too sure of itself.
    pub(crate) widening: f64,
}

impl Scale {
    pub(crate) fn new(target: f64, sd: f64) -> Self {
        Self { target, sd, widening: 1.0 }
    }

    /// What a variance or covariance is multiplied by.
    pub(crate) fn of_variance(self) -> f64 {
        self.widening / (self.sd * self.sd)
    }
}

/// Emulators of directions in which the errors are independent with variance 1.
#[derive(Debug, Clone)]
pub struct Surrogate<'a> {
    pub(crate) processes: Vec<&'a Process>,
    pub(crate) scales: Vec<Scale>,
    /// The log likelihood where every direction meets its target.
    pub(crate) log_constant: f64,
    /// Whether a run's noise is among the errors. Each direction is then rescaled, point by point,
    /// to make their variance 1 again.
    pub(crate) absorbs_noise: bool,
}

/// Standardised means and variances: a row a point, a column a direction.
#[derive(Debug, Clone)]
pub(crate) struct Beliefs {
    pub(crate) means: DMatrix<f64>,
    pub(crate) variances: DMatrix<f64>,
    /// The variance of a run about the mean.
    pub(crate) noise: DMatrix<f64>,
    /// The factor by which absorbing the noise has shrunk the scale.
    pub(crate) shrinks: DMatrix<f64>,
}

impl Beliefs {
    pub(crate) fn zeros(points: usize, directions: usize) -> Self {
        let all = |value| DMatrix::from_element(points, directions, value);
        Self { means: all(0.0), variances: all(0.0), noise: all(0.0), shrinks: all(1.0) }
    }

    pub(crate) fn len(&self) -> usize {
        self.means.nrows()
    }

    pub(crate) fn set(&mut self, surrogate: &Surrogate, direction: usize, prediction: &Prediction) {
        let scale = surrogate.scales[direction];
        for point in 0..self.len() {
            let (at, noise) = ((point, direction), prediction.noise[point] / (scale.sd * scale.sd));
            let shrink = if surrogate.absorbs_noise { (1.0 + noise).sqrt().recip() } else { 1.0 };
            self.means[at] = shrink * (prediction.means[point] - scale.target) / scale.sd;
            self.variances[at] = shrink * shrink * prediction.variances[point] * scale.of_variance();
            (self.noise[at], self.shrinks[at]) = (shrink * shrink * noise, shrink);
        }
    }

    /// The mean and variance of each direction at one point.
    pub(crate) fn at(&self, point: usize) -> impl Iterator<Item = (f64, f64)> + Clone {
        (0..self.means.ncols()).map(move |j| (self.means[(point, j)], self.variances[(point, j)]))
    }
}

impl<'a> Surrogate<'a> {
    /// Emulators that have no targets, each on the scale of its own outputs' spread.
    pub fn untargeted(processes: &'a [Process]) -> Self {
        let scale = |process: &Process| {
            let outputs = nalgebra::DVector::from_column_slice(process.outputs());
            let least = (1e-6 * outputs.amax()).max(1e-60);
            Scale::new(outputs.mean(), outputs.variance().sqrt().max(least))
        };
        Self {
            processes: processes.iter().collect(),
            scales: processes.iter().map(scale).collect(),
            log_constant: 0.0,
            absorbs_noise: false,
        }
    }

    /// For observations that are like one run of a stochastic simulator, and not like its mean.
    pub fn of_single_runs(self) -> Self {
        Self { absorbs_noise: true, ..self }
    }

    /// The number of emulators.
    pub fn directions(&self) -> usize {
        self.processes.len()
    }

    pub(crate) fn beliefs(&self, points: &Points) -> Beliefs {
        let predictions: Vec<Prediction> =
            self.processes.par_iter().map(|process| process.predict(points)).collect();
        let mut beliefs = Beliefs::zeros(points.len(), self.processes.len());
        for (direction, prediction) in predictions.iter().enumerate() {
            beliefs.set(self, direction, prediction);
        }
        beliefs
    }
}
