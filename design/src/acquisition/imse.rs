//! IMSE: run where the emulators' variance, summed over the reference points, falls most.

use super::Criterion;
use super::lookahead::{Lookahead, Tile};

pub(super) struct Imse;

impl Criterion for Imse {
    fn integrates(&self) -> bool {
        true
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        let top = crate::logs::largest(&lookahead.search.log_weights);
        let falls = |tile: &Tile| {
            let weights: Vec<f64> = lookahead.log_weights(tile).iter().map(|log| (log - top).exp()).collect();
            let fall = |direction: usize, candidate: usize| {
                let covariances = tile.covariance(direction, candidate).iter();
                lookahead.precision(direction, candidate)
                    * covariances.zip(&weights).map(|(c, w)| w * c * c).sum::<f64>()
            };
            let total =
                |candidate| (0..tile.covariances.len()).map(|direction| fall(direction, candidate)).sum();
            (0..lookahead.gaps.len()).map(total).collect()
        };
        lookahead.over_tiles(falls, |parts| parts.iter().sum::<f64>().ln())
    }
}
