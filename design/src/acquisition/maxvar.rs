//! MAXVAR: run where the posterior's variance, prior² · Var[likelihood], is largest.

use super::{Criterion, Lookahead};
use crate::calibration::moments::log_relative_variance;

pub(super) struct MaxVar;

impl Criterion for MaxVar {
    fn integrates(&self) -> bool {
        false
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        let score = |(candidate, log_prior): (usize, &f64)| {
            let beliefs = &lookahead.candidates.beliefs;
            2.0 * (log_prior + beliefs.log_expected(candidate)) + log_relative_variance(beliefs.at(candidate))
        };
        lookahead.search.log_prior.iter().enumerate().map(score).collect()
    }
}
