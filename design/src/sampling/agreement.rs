//! What the draws of independent populations are worth, from how well they agree.
//!
//! If n draws are independent, the share of them below a quantile p varies between populations
//! with the variance p(1 − p)/n. The draws are worth less by the factor by which it varies more.

use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::population::Population;

/// The ends of the interval that users quote, and the middle.
const QUANTILES: [f64; 3] = [0.05, 0.5, 0.95];
/// The worst comparison is held against the draws only as far as it exceeds what chance gives this often.
const CHANCE: f64 = 0.1;

/// The populations are of one size. A single one is judged by what its chains have in common.
pub(super) fn effective_size(populations: &[Population]) -> f64 {
    let each = populations[0].points.len();
    let freedom = populations.len() as f64 - 1.0;
    let Ok(by_chance) = ChiSquared::new(freedom) else { return populations[0].effective_size() };
    let mut inflations = Vec::new();
    for input in 0..populations[0].points.dimension() {
        let values = |population: &'_ Population| {
            population.points.iter().map(|point| point[input]).collect::<Vec<f64>>()
        };
        let columns: Vec<Vec<f64>> = populations.iter().map(values).collect();
        let mut pooled = columns.concat();
        pooled.sort_by(f64::total_cmp);
        for share in QUANTILES {
            let quantile = pooled[(share * pooled.len() as f64) as usize];
            let below = |column: &Vec<f64>| {
                column.iter().filter(|value| **value < quantile).count() as f64 / each as f64
            };
            let squares: f64 = columns.iter().map(|column| (below(column) - share).powi(2)).sum();
            inflations.push(squares / freedom / (share * (1.0 - share) / each as f64));
        }
    }
    let typical = inflations.iter().sum::<f64>() / inflations.len() as f64;
    let worst = inflations.iter().copied().fold(0.0, f64::max);
    let worst_by_chance = by_chance.inverse_cdf(1.0 - CHANCE / inflations.len() as f64) / freedom;
    (each * populations.len()) as f64 / typical.max(worst / worst_by_chance).max(1.0)
}
