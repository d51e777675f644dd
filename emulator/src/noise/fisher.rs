//! What a design tells about the hyperparameters (Boukouvalas, section 5.3).

use nalgebra::DMatrix;

use super::{Form, Noise};
use crate::linalg::{Factor, Matrix, product, view};
use crate::{Covariance, Error, Points};

/// The Fisher information of `counts` runs at `sites`, about [each log length,
/// the log variance, the noise's coefficients], for a zero mean.
///
/// It is ½ tr(Σ⁻¹∂Σ Σ⁻¹∂Σ) from the sample means, plus Σ ½(n − 1) ∂log r ∂log r from the sample variances.
pub fn fisher_information(
    covariance: &Covariance,
    noise: &Noise,
    sites: &Points,
    counts: &[usize],
) -> Result<DMatrix<f64>, Error> {
    let sound =
        counts.len() == sites.len() && noise.suits(sites.dimension()) && covariance.suits(sites.dimension());
    let (Form::Regression(basis, _), true) = (&noise.0, sound) else {
        return Err(Error::Invalid(
            "the information needs a count for each site, and a regression for the noise",
        ));
    };
    let stretched = |slot: usize, step: f64| {
        let mut stretched = covariance.clone();
        stretched.lengths[slot] *= step.exp();
        stretched.between(sites, sites)
    };
    let (terms, size) = (basis.at(sites), sites.len());
    let of_means: Vec<f64> =
        noise.variances(sites).iter().zip(counts).map(|(r, &count)| r / count as f64).collect();
    let (stationary, mut whole) = (covariance.between(sites, sites), covariance.among(sites));
    (0..size).for_each(|site| whole[(site, site)] += of_means[site]);
    let mut inverse = Factor::of(whole)?.inverse();
    inverse.fill_upper_triangle_with_lower_triangle();

    const STEP: f64 = 1e-5;
    let by_lengths = (0..covariance.lengths.len())
        .map(|slot| (stretched(slot, STEP) - stretched(slot, -STEP)) / (2.0 * STEP));
    let mut slopes: Vec<Matrix> =
        by_lengths.chain([stationary]).map(|slope| product(view(&inverse), view(&slope))).collect();
    let first = slopes.len();
    for term in terms.column_iter() {
        slopes.push(inverse.map_with_location(|_, site, value| value * of_means[site] * term[site]));
    }
    let from_variances = |a: usize, b: usize| -> f64 {
        (0..size).map(|site| (counts[site] as f64 - 1.0) * terms[(site, a)] * terms[(site, b)]).sum()
    };
    let transposed: Vec<Matrix> = slopes.iter().map(Matrix::transpose).collect();
    Ok(Matrix::from_fn(slopes.len(), slopes.len(), |a, b| {
        0.5 * (slopes[a].dot(&transposed[b])
            + if a.min(b) >= first { from_variances(a - first, b - first) } else { 0.0 })
    }))
}
