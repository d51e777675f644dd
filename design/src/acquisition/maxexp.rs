//! MAXEXP: run where the expected posterior times the distance to the nearest run is largest.

use super::{Criterion, Lookahead};
use crate::calibration::moments::log_expected;

pub(super) struct MaxExp;

impl Criterion for MaxExp {
    fn integrates(&self) -> bool {
        false
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        let score = |(candidate, log_prior): (usize, &f64)| {
            log_prior
                + log_expected(lookahead.candidates.beliefs.at(candidate))
                + 0.5 * lookahead.gaps[candidate].ln()
        };
        lookahead.search.log_prior.iter().enumerate().map(score).collect()
    }
}
