//! The likelihood's moments over the emulator's uncertainty, in logs and without the constant k.
//!
//! Each function takes the standardised mean m and variance v of every direction; a = 1 + v.

use calibrant_emulator::Points;

use crate::Surrogate;

/// log E[likelihood] − k = −½ Σ (m²/a + log a)
pub(crate) fn log_expected(directions: impl Iterator<Item = (f64, f64)>) -> f64 {
    -0.5 * directions.map(|(m, v)| m * m / (1.0 + v) + v.ln_1p()).sum::<f64>()
}

/// log (Var[likelihood]/E[likelihood]²) = log (eᵗ − 1), where
/// t = Σ (m²v/(a(1 + 2v)) + ½ log(1 + v²/(1 + 2v))) has no cancellation when v is small.
pub(crate) fn log_relative_variance(directions: impl Iterator<Item = (f64, f64)>) -> f64 {
    let term = |(m, v): (f64, f64)| {
        let share = v / (1.0 + 2.0 * v);
        m * m * share / (1.0 + v) + 0.5 * (v * share).ln_1p()
    };
    let t: f64 = directions.map(term).sum();
    t + (-(-t).exp_m1()).ln()
}

impl Surrogate<'_> {
    /// The log of the likelihood's expectation over the emulator, constants included.
    pub fn log_likelihood(&self, points: &Points) -> Vec<f64> {
        let beliefs = self.beliefs(points);
        (0..points.len()).map(|point| self.log_constant + log_expected(beliefs.at(point))).collect()
    }
}
