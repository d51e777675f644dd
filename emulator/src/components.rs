use nalgebra::DMatrix;

use crate::Error;
use crate::linalg::view;

/// The principal directions (columns) of centred `data`, a row a run, and the variance along each,
/// largest first.
pub fn principal_components(data: &DMatrix<f64>) -> Result<(DMatrix<f64>, Vec<f64>), Error> {
    let decomposition =
        view(data).thin_svd().map_err(|_| Error::Invalid("the outputs have no principal components"))?;
    let right = decomposition.V();
    let directions = DMatrix::from_fn(right.nrows(), right.ncols(), |row, column| right[(row, column)]);
    let singular = decomposition.S().column_vector();
    Ok((directions, singular.iter().map(|value| value * value / data.nrows() as f64).collect()))
}
