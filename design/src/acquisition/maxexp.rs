//! MAXEXP: run where the expected posterior times the distance to the nearest run is largest.

use super::{Criterion, Lookahead};

pub(super) struct MaxExp;

impl Criterion for MaxExp {
    fn integrates(&self) -> bool {
        false
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        let score = |(candidate, log_prior): (usize, &f64)| {
            log_prior
                + lookahead.candidates.beliefs.log_expected(candidate)
                + 0.5 * lookahead.gaps[candidate].ln()
        };
        lookahead.search.log_prior.iter().enumerate().map(score).collect()
    }
}
