//! EIVAR (Sürer, Plumlee and Wild), in O(q) for each pair of reference point and candidate.
//!
//! A run at the candidate resolves τ = cov²/Var[its result] of each direction's variance v at the
//! reference point. With a = 1 + v, the likelihood's variance there is expected to fall by
//!
//! E[likelihood]² (eᵗ − 1),  t = Σ (m²τ/(a(a + τ)) − ½ log(1 − τ²/a²)).
//!
//! The score is the log of the weighted sum of the falls; outside logs it underflows for sharp data.

use calibrant_emulator::simd::fold;
use calibrant_emulator::vectorised;

use super::lookahead::{Lookahead, Tile};
use super::{Criterion, Search};
use crate::Surrogate;
use crate::calibration::moments::log_relative_variance;
use crate::logs::{largest, log_sum};

pub(super) struct Eivar;

impl Criterion for Eivar {
    fn integrates(&self) -> bool {
        true
    }

    fn scores(&self, lookahead: &Lookahead) -> Vec<f64> {
        lookahead.over_tiles(|tile| log_falls(lookahead, tile), log_sum)
    }
}

/// Fewer reference points than this were drawn where they matter, and are not worth pruning.
const PRUNED_FROM: usize = 2000;
/// A point whose log variance is this far below the largest adds under 1e-10 of that to any score.
const WEIGHTLESS: f64 = 23.0;

impl Search {
    /// Without the reference points that have no weight: a fall in variance is at most the variance.
    pub(super) fn pruned(&self, surrogate: &Surrogate) -> Option<Self> {
        let beliefs = (self.reference.len() >= PRUNED_FROM).then(|| surrogate.beliefs(&self.reference))?;
        let bound = |point: usize| {
            self.log_weights[point]
                + 2.0 * beliefs.log_expected(point)
                + log_relative_variance(beliefs.at(point))
        };
        let bounds: Vec<f64> = (0..beliefs.len()).map(bound).collect();
        let least = largest(&bounds) - WEIGHTLESS;
        let kept = || (0..bounds.len()).filter(|&point| bounds[point] >= least);
        let log_weights = kept().map(|point| self.log_weights[point]).collect();
        Some(Self { reference: self.reference.select(kept()), log_weights, ..self.clone() })
    }
}

/// The directions' logarithms are taken together, of a product. So many factors cannot overflow.
const FACTORS: usize = 12;

fn log_falls(lookahead: &Lookahead, tile: &Tile) -> Vec<f64> {
    let beliefs = &tile.beliefs;
    let base = |(point, log_weight): (usize, &f64)| log_weight + 2.0 * beliefs.log_expected(point);
    let bases: Vec<f64> = lookahead.log_weights(tile).iter().enumerate().map(base).collect();
    let misfits = beliefs.means.zip_map(&beliefs.variances, |m, v| m * m / (1.0 + v));
    let (bases, misfits, variances) = (&bases[..], misfits.as_slice(), beliefs.variances.as_slice());

    vectorised!(|math,
                 lookahead: &'a Lookahead<'a>,
                 tile: &'a Tile,
                 bases: &'a [f64],
                 misfits: &'a [f64],
                 variances: &'a [f64]|
     -> Vec<f64> {
        let (height, directions) = (bases.len(), tile.covariances.len());
        let mut buffer = vec![0.0; 3 * height];
        let (exponents, rest) = buffer.split_at_mut(height);
        let (growths, terms) = rest.split_at_mut(height);
        let mut scores = Vec::with_capacity(lookahead.gaps.len());
        for candidate in 0..lookahead.gaps.len() {
            exponents.fill(0.0);
            for direction in 0..directions {
                let precision = lookahead.precision(direction, candidate);
                let covariances = &tile.covariance(direction, candidate)[..height];
                let misfits = &misfits[direction * height..][..height];
                let variances = &variances[direction * height..][..height];
                for point in 0..height {
                    let (v, resolved) =
                        (variances[point], covariances[point] * covariances[point] * precision);
                    let resolved = if resolved < v { resolved } else { v };
                    let left = 1.0 + (v - resolved);
                    let share = resolved / (left * (1.0 + v + resolved));
                    exponents[point] = math.mul_add(misfits[point], share * left, exponents[point]);
                    // growth = Π 1/(1 − τ²/a²) − 1, which keeps its digits near 0.
                    growths[point] = math.mul_add(share * resolved, 1.0 + growths[point], growths[point]);
                }
                if (direction + 1) % FACTORS == 0 || direction + 1 == directions {
                    for point in 0..height {
                        exponents[point] = math.mul_add(0.5, math.ln_1p(growths[point]), exponents[point]);
                        growths[point] = 0.0;
                    }
                }
            }
            for point in 0..height {
                terms[point] = bases[point] + exponents[point];
            }
            let top = fold(
                terms,
                f64::NEG_INFINITY,
                #[inline(always)]
                |a, b| if b > a { b } else { a },
            );
            for point in 0..height {
                let t = exponents[point];
                let series = t * (1.0 - t * (0.5 - t * (1.0 / 6.0 - t / 24.0)));
                let fraction = if t < 1e-3 { series } else { 1.0 - math.exp(-t) };
                terms[point] = math.exp(terms[point] - top) * fraction;
            }
            scores.push(
                top + fold(
                    terms,
                    0.0,
                    #[inline(always)]
                    |a, b| a + b,
                )
                .ln(),
            );
        }
        scores
    })
}
