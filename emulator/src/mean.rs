//! The regression part g(x)ᵀβ of an emulator.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use crate::linalg::{Matrix, column};
use crate::{Error, Points};

/// Polynomial terms g(x), and what is believed about their coefficients β.
///
/// A term is the list of inputs that it multiplies: `[]` is 1, `[0]` is x₀ and `[0, 0]` is x₀².
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Mean {
    terms: Vec<Vec<usize>>,
    /// `None` is the vague prior, which gives generalised least squares.
    belief: Option<Belief>,
}

/// β = mean + root · γ, with γ of zero mean and unit covariance.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Belief {
    /// The terms see input i as `units[i].0 + units[i].1 · xᵢ`.
    units: Vec<(f64, f64)>,
    mean: Vec<f64>,
    /// Square, by columns.
    root: Vec<f64>,
}

impl Mean {
    /// No regression: the prior mean is zero.
    pub fn zero() -> Self {
        Self::vague(Vec::new())
    }

    /// The given terms, of inputs centred on the cube, with a vague prior on their coefficients.
    pub fn vague(terms: Vec<Vec<usize>>) -> Self {
        Self { terms, belief: None }
    }

    /// All terms in `inputs` up to `degree` (0, 1 or 2), in the order 1, x₀, x₁, …, x₀², x₀x₁, ….
    pub fn polynomial(inputs: &[usize], degree: usize) -> Self {
        let mut terms = vec![Vec::new()];
        if degree >= 1 {
            terms.extend(inputs.iter().map(|&input| vec![input]));
        }
        if degree >= 2 {
            for (position, &first) in inputs.iter().enumerate() {
                terms.extend(inputs[position..].iter().map(|&second| vec![first, second]));
            }
        }
        Self::vague(terms)
    }

    /// Gives the coefficients a prior mean and covariance, which may be singular or zero.
    ///
    /// They multiply terms in the caller's units, where input i is `units[i].0 + units[i].1 · xᵢ`.
    pub fn with_belief(
        self,
        mean: Vec<f64>,
        covariance: DMatrix<f64>,
        units: Vec<(f64, f64)>,
    ) -> Result<Self, Error> {
        let size = self.terms.len();
        if mean.len() != size || covariance.shape() != (size, size) {
            return Err(Error::Invalid("the coefficients' mean and covariance need one entry for each term"));
        }
        if !mean.iter().chain(&covariance).all(|value| value.is_finite()) {
            return Err(Error::Invalid("the coefficients' mean and covariance must be finite"));
        }
        if self.inputs().any(|input| input >= units.len()) {
            return Err(Error::Invalid("every input of a term needs its units"));
        }
        if size == 0 {
            return Ok(self);
        }
        let mut eigen = covariance.symmetric_eigen();
        if eigen.eigenvalues.min() < -1e-10 * eigen.eigenvalues.amax() {
            return Err(Error::Invalid("the coefficients' covariance has a negative eigenvalue"));
        }
        for (mut vector, value) in eigen.eigenvectors.column_iter_mut().zip(&eigen.eigenvalues) {
            vector *= value.max(0.0).sqrt();
        }
        let root = eigen.eigenvectors.as_slice().to_vec();
        Ok(Self { belief: Some(Belief { units, mean, root }), ..self })
    }

    /// The terms.
    pub fn terms(&self) -> &[Vec<usize>] {
        &self.terms
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = usize> {
        self.terms.iter().flatten().copied()
    }

    pub(crate) fn is_vague(&self) -> bool {
        self.belief.is_none()
    }

    /// Degrees of freedom that estimating the coefficients takes from the runs.
    pub(crate) fn estimated(&self) -> usize {
        if self.is_vague() { self.terms.len() } else { 0 }
    }

    /// g(x)ᵀ, a row a point.
    pub(crate) fn basis(&self, points: &Points) -> Matrix {
        let units = |input: usize| self.belief.as_ref().map_or((-1.0, 2.0), |belief| belief.units[input]);
        let mut basis = Matrix::from_element(points.len(), self.terms.len(), 1.0);
        for (mut values, term) in basis.column_iter_mut().zip(&self.terms) {
            for &input in term {
                let (origin, span) = units(input);
                for (value, point) in values.iter_mut().zip(points.iter()) {
                    *value *= origin + span * point[input];
                }
            }
        }
        basis
    }

    /// The known part g(x)ᵀE[β], and the design matrix of the unknown part γ.
    pub(crate) fn split(&self, points: &Points) -> (Matrix, Matrix) {
        let basis = self.basis(points);
        match &self.belief {
            None => (Matrix::zeros(points.len(), 1), basis),
            Some(belief) => {
                let size = self.terms.len();
                (&basis * column(&belief.mean), basis * Matrix::from_column_slice(size, size, &belief.root))
            }
        }
    }

    /// Without the terms that `points` cannot determine under a vague prior: those that earlier
    /// terms explain, and those past `most`.
    pub(crate) fn determined_by(&self, points: &Points, most: usize) -> Self {
        if !self.is_vague() {
            return self.clone();
        }
        let mut basis = self.basis(points);
        let mut terms = Vec::new();
        for (index, term) in self.terms.iter().enumerate() {
            if terms.len() < most && basis.column(index).norm_squared() > COLLINEAR * points.len() as f64 {
                terms.push(term.clone());
                remove_direction(&mut basis, index);
            }
        }
        Self::vague(terms)
    }
}

/// The mean square under which a term counts as explained by others.
pub(crate) const COLLINEAR: f64 = 1e-9;

/// Makes every column orthogonal to column `index`, which becomes zero.
pub(crate) fn remove_direction(columns: &mut Matrix, index: usize) {
    let direction = columns.column(index).normalize();
    let overlaps = columns.tr_mul(&direction);
    columns.ger(-1.0, &direction, &overlaps, 1.0);
}
