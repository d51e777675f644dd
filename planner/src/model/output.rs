//! A model's beliefs about one output, on its transformed scale.

use calibrant_design::{Domain, Index, Random, Verdict};
use calibrant_emulator::{Points, Prediction, Validation};
use nalgebra::DMatrix;

pub(crate) trait OutputEmulator {
    /// What leave-one-out made of it when it was fitted.
    fn verdict(&self) -> Verdict;

    /// The factor by which that check has widened its variance.
    fn widening(&self) -> f64;

    fn predict(&self, points: &Points) -> Prediction;

    /// The adjusted covariance among `points`. Its diagonal holds the variances of `predict`.
    fn covariance(&self, points: &Points) -> DMatrix<f64>;

    /// The share of the prior variance that the runs have removed.
    fn resolution(&self, points: &Points) -> Vec<f64>;

    /// Each of the emulator's runs, predicted from the others, before any widening.
    fn leave_one_out(&self) -> Validation;

    /// The covariance of the errors of `leave_one_out`.
    fn leave_one_out_covariance(&self) -> DMatrix<f64>;

    /// Runs that it has not seen, beside its predictions before any widening. The variances include
    /// the runs' noise.
    fn validate(&self, points: &Points, outputs: Vec<f64>) -> Validation;

    /// The covariance of the errors of `validate`.
    fn validation_covariance(&self, points: &Points) -> DMatrix<f64>;

    /// The first-order and the total Sobol index of each parameter, if it has an emulator of its
    /// own over the whole box.
    fn sobol_indices(&self, _domain: &dyn Domain, _random: &mut Random) -> Option<Vec<[Index; 2]>> {
        None
    }

    /// That emulator's correlation length along a parameter, on the unit cube; `None` if it is inactive.
    fn length(&self, _input: usize) -> Option<f64> {
        None
    }
}
