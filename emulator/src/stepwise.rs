//! Chooses regression terms by stepwise BIC, among all of degree up to two.
//!
//! Squares and products compete from the start, so an input without a linear effect is still found.

use crate::linalg::{Factor, Matrix, column, product, view};
use crate::mean::{COLLINEAR, remove_direction};
use crate::{Mean, Points};

/// The runs that each term needs, so that the residuals still show the variance.
const RUNS_A_TERM: usize = 3;
const MOST_TERMS: usize = 100;

/// The terms in `inputs` that lower n·log(residual sum of squares) + terms·log n.
pub(crate) fn select(points: &Points, outputs: &[f64], inputs: &[usize]) -> Mean {
    let all = Mean::polynomial(inputs, 2);
    let (basis, runs) = (all.basis(points), outputs.len() as f64);
    // A term is worth its place if it divides the residual sum of squares by more than this.
    let worth = runs.powf(1.0 / runs);
    let mut chosen = forward(&basis, outputs, worth);
    while let Some(weakest) = weakest(&basis.select_columns(&chosen), outputs, worth) {
        chosen.remove(weakest);
    }
    chosen.sort_unstable();
    Mean::vague(chosen.into_iter().map(|term| all.terms()[term].clone()).collect())
}

/// Below this sum of squares, residuals are rounding.
fn exact(outputs: &[f64]) -> f64 {
    1e-24 * outputs.iter().map(|value| value * value).sum::<f64>()
}

/// Adds the best term again and again, keeping the others and the outputs orthogonal to those chosen.
fn forward(basis: &Matrix, outputs: &[f64], worth: f64) -> Vec<usize> {
    let (runs, terms) = basis.shape();
    let mut columns = basis.clone().insert_column(terms, 0.0);
    columns.column_mut(terms).copy_from_slice(outputs);
    let mut chosen = vec![0];
    while chosen.len() < (runs / RUNS_A_TERM).min(MOST_TERMS) {
        remove_direction(&mut columns, chosen[chosen.len() - 1]);
        let residuals = columns.column(terms);
        let gain = |term: usize| {
            let length = columns.column(term).norm_squared();
            (
                term,
                if length > COLLINEAR * runs as f64 {
                    columns.column(term).dot(&residuals).powi(2) / length
                } else {
                    0.0
                },
            )
        };
        let left = residuals.norm_squared();
        match (1..terms).map(gain).max_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((term, gain)) if left > exact(outputs) && left > worth * (left - gain) => chosen.push(term),
            _ => break,
        }
    }
    chosen
}

/// The column, other than the constant, that later ones have made least needed, if it is not worth its place.
fn weakest(design: &Matrix, outputs: &[f64], worth: f64) -> Option<usize> {
    let factor = Factor::of(product(view(design).transpose(), view(design))).ok()?;
    let coefficients = factor.solve_transposed(factor.solve(design.tr_mul(&column(outputs))));
    let left = (column(outputs) - design * &coefficients).norm_squared().max(exact(outputs));
    let inverse = factor.inverse();
    let losses = (1..design.ncols()).map(|term| (term, coefficients[term].powi(2) / inverse[(term, term)]));
    losses
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .filter(|(_, loss)| left + loss < worth * left)
        .map(|(term, _)| term)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::testing::uniform;
    use crate::{Recipe, Trend};

    #[test]
    fn an_exact_polynomial_gets_exactly_its_terms() {
        let points = uniform(&mut ChaCha8Rng::seed_from_u64(1), 6, 60);
        let centred = |x: &[f64], input: usize| 2.0 * x[input] - 1.0;
        let outputs: Vec<f64> = points
            .iter()
            .map(|x| 3.0 + centred(x, 1) + centred(x, 4).powi(2) - 0.5 * centred(x, 1) * centred(x, 2))
            .collect();
        assert_eq!(
            select(&points, &outputs, &[0, 1, 2, 3, 4, 5]).terms(),
            [vec![], vec![1], vec![1, 2], vec![4, 4]]
        );
    }

    #[test]
    fn idle_inputs_go_to_the_nugget_but_one_that_polynomials_miss_stays() {
        let points = uniform(&mut ChaCha8Rng::seed_from_u64(2), 8, 90);
        let faint = |x: &[f64]| 0.01 * (400.0 * x[3..].iter().sum::<f64>()).sin();
        let outputs: Vec<f64> = points
            .iter()
            .map(|x| 3.0 * x[0] * x[0] + 2.0 * x[1] + 0.3 * (19.0 * x[2]).cos() + faint(x))
            .collect();
        let process =
            Recipe { trend: Trend::Stepwise, ..Recipe::default() }.fit(&points, &outputs, None).unwrap();
        let covariance = &process.prior().covariance;
        assert!(covariance.active == [2], "{covariance:?}");
        // The faint part has the variance 0.01²/2.
        assert!((2e-5..1.5e-4).contains(&covariance.nugget), "{covariance:?}");
    }
}
