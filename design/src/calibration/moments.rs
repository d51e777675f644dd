//! The likelihood's moments over the emulator's uncertainty, in logs and without the constant k.
//!
//! Each function takes the standardised mean m and variance v of every direction; a = 1 + v.

use calibrant_emulator::Points;

use crate::surrogate::Beliefs;
use crate::survey::Integrands;
use crate::{Domain, Mixture, Random, Surrogate, Survey};

/// log E[likelihood] − k = −½ Σ (m²/a + log a)
pub(crate) fn log_expected(directions: impl Iterator<Item = (f64, f64)>) -> f64 {
    -0.5 * directions.map(|(m, v)| m * m / (1.0 + v) + v.ln_1p()).sum::<f64>()
}

impl Beliefs {
    /// [`log_expected`] at a point, with the change in k from the noise that was absorbed there.
    pub(crate) fn log_expected(&self, point: usize) -> f64 {
        let shrinks = self.shrinks.row(point);
        log_expected(self.at(point))
            + shrinks.iter().filter(|shrink| **shrink < 1.0).map(|shrink| shrink.ln()).sum::<f64>()
    }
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
    /// Surveys the posterior. Doubt is its sd, and the error E|p − p̂| is at most the sd and at most
    /// twice the mean.
    pub fn survey(&self, domain: &dyn Domain, earlier: Option<&Mixture>, random: &mut Random) -> Survey {
        let read = |points: &Points| {
            let beliefs = self.beliefs(points);
            let integrands = |point: usize| {
                let (mass, relative_sd) =
                    (beliefs.log_expected(point), 0.5 * log_relative_variance(beliefs.at(point)));
                Integrands {
                    mass,
                    doubt: mass + relative_sd,
                    error: mass + relative_sd.min(std::f64::consts::LN_2),
                }
            };
            (0..points.len()).map(integrands).collect()
        };
        Survey::take(domain, &read, earlier, random)
    }

    /// The log of the likelihood's expectation over the emulator, constants included.
    pub fn log_likelihood(&self, points: &Points) -> Vec<f64> {
        let beliefs = self.beliefs(points);
        (0..points.len()).map(|point| self.log_constant + beliefs.log_expected(point)).collect()
    }
}
