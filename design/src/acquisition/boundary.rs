//! Run where doubt about the boundary of the non-implausible region falls most.
//!
//! The band of points that an emulator may put on the wrong side is as wide as its sd. So a run
//! that resolves τ of the variance v at a reference point is worth stake · (√v − √(v − τ)).

use calibrant_emulator::simd::fold;
use calibrant_emulator::vectorised;

use super::Criterion;
use super::lookahead::{Lookahead, Tile};

pub(super) struct Boundary;

impl Criterion for Boundary {
    fn integrates(&self) -> bool {
        true
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        lookahead.over_tiles(|tile| falls(lookahead, tile), |parts| parts.iter().sum::<f64>().ln())
    }
}

fn falls(lookahead: &Lookahead, tile: &Tile) -> Vec<f64> {
    let variances = &tile.beliefs.variances;
    let worths = lookahead
        .search
        .stakes
        .rows(tile.first, variances.nrows())
        .zip_map(variances, |stake, v| stake * v.sqrt());
    let precisions = variances.map(|v| 1.0 / v.max(1e-200));
    let (worths, precisions) = (worths.as_slice(), precisions.as_slice());
    vectorised!(|math,
                 lookahead: &'a Lookahead<'a>,
                 tile: &'a Tile,
                 worths: &'a [f64],
                 precisions: &'a [f64]|
     -> Vec<f64> {
        let height = tile.beliefs.len();
        let (mut totals, mut scores) = (vec![0.0; height], Vec::new());
        for candidate in 0..lookahead.gaps.len() {
            totals.fill(0.0);
            for direction in 0..tile.covariances.len() {
                let precision = lookahead.precision(direction, candidate);
                let covariances = &tile.covariance(direction, candidate)[..height];
                let (worths, precisions) =
                    (&worths[direction * height..][..height], &precisions[direction * height..][..height]);
                for point in 0..height {
                    let left = 1.0 - covariances[point] * covariances[point] * precision * precisions[point];
                    // Single precision is ample for ranking, and its root is several times as fast.
                    let kept = f64::from((if left > 0.0 { left as f32 } else { 0.0 }).sqrt());
                    totals[point] = math.mul_add(worths[point], 1.0 - kept, totals[point]);
                }
            }
            scores.push(fold(
                &totals,
                0.0,
                #[inline(always)]
                |a, b| a + b,
            ));
        }
        scores
    })
}
