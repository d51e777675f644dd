//! Maximum variance: run where the emulators are least sure.

use super::{Criterion, Lookahead};

pub(super) struct Variance;

impl Criterion for Variance {
    fn integrates(&self) -> bool {
        false
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        let variances = lookahead.candidates.beliefs.variances.column_sum();
        variances
            .iter()
            .zip(&lookahead.search.log_prior)
            .map(|(variance, log_prior)| variance.ln() + log_prior)
            .collect()
    }
}
