use calibrant_emulator::Error;
use nalgebra::{DMatrix, DVector};

/// The covariance Σ between measurements and the simulator's outputs at the true parameters.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Errors {
    /// The variances.
    Independent(Vec<f64>),
    /// The whole matrix.
    Correlated(DMatrix<f64>),
}

/// Measured values y and their errors Σ = L Lᵀ.
#[derive(Debug, Clone)]
pub struct Measurements {
    pub(super) values: Vec<f64>,
    /// The diagonal of L.
    pub(super) pivots: Vec<f64>,
    /// L, unless it is diagonal.
    pub(super) root: Option<DMatrix<f64>>,
}

impl Measurements {
    /// Checks that the errors are positive definite and of the right size.
    pub fn new(values: Vec<f64>, errors: Errors) -> Result<Self, Error> {
        let indefinite = Error::Invalid(
            "the errors' covariance must be positive definite, with a row for each measurement",
        );
        let (pivots, root): (Vec<f64>, _) = match errors {
            Errors::Independent(variances) => {
                (variances.iter().map(|variance| variance.sqrt()).collect(), None)
            }
            Errors::Correlated(matrix) => {
                let factor = matrix.is_square().then(|| matrix.cholesky()).flatten();
                let root = factor.ok_or(indefinite.clone())?.unpack();
                (root.diagonal().as_slice().to_vec(), Some(root))
            }
        };
        if pivots.len() != values.len() || !pivots.iter().all(|pivot| *pivot > 0.0 && pivot.is_finite()) {
            return Err(indefinite);
        }
        Ok(Self { values, pivots, root })
    }

    /// Whether Σ is diagonal.
    pub fn are_independent(&self) -> bool {
        self.root.is_none()
    }

    /// z = L⁻¹(outputs − y)
    #[doc(hidden)]
    pub fn whiten(&self, outputs: &[f64]) -> DVector<f64> {
        let mut gaps =
            DVector::from_iterator(self.values.len(), outputs.iter().zip(&self.values).map(|(a, b)| a - b));
        match &self.root {
            Some(root) => root.solve_lower_triangular_unchecked_mut(&mut gaps),
            None => gaps.iter_mut().zip(&self.pivots).for_each(|(gap, sd)| *gap /= sd),
        }
        gaps
    }

    /// L · columns
    #[doc(hidden)]
    pub fn colour(&self, mut columns: DMatrix<f64>) -> DMatrix<f64> {
        match &self.root {
            Some(root) => root * columns,
            None => {
                columns.row_iter_mut().zip(&self.pivots).for_each(|(mut row, sd)| row *= *sd);
                columns
            }
        }
    }

    /// −½ log|2πΣ|
    #[doc(hidden)]
    pub fn log_constant(&self) -> f64 {
        -self.pivots.iter().map(|pivot| (pivot * std::f64::consts::TAU.sqrt()).ln()).sum::<f64>()
    }

    /// (outputs − y)ᵀ Σ⁻¹ (outputs − y)
    pub fn chi_square(&self, outputs: &[f64]) -> f64 {
        self.whiten(outputs).norm_squared()
    }

    /// Each of outputs − y, over the sd of its own error.
    pub fn standardised_errors(&self, outputs: &[f64]) -> Vec<f64> {
        let sd = |index: usize| self.root.as_ref().map_or(self.pivots[index], |root| root.row(index).norm());
        outputs
            .iter()
            .zip(&self.values)
            .enumerate()
            .map(|(index, (output, value))| (output - value) / sd(index))
            .collect()
    }

    /// The errors with the independent `variances` of emulated outputs added.
    pub fn widened(&self, variances: &[f64]) -> Result<Self, Error> {
        let errors = match &self.root {
            Some(root) => Errors::Correlated(
                root * root.transpose() + DMatrix::from_diagonal(&DVector::from_column_slice(variances)),
            ),
            None => Errors::Independent(
                self.pivots.iter().zip(variances).map(|(sd, variance)| sd * sd + variance).collect(),
            ),
        };
        Self::new(self.values.clone(), errors)
    }

    /// log N(y; outputs, Σ)
    pub fn log_likelihood(&self, outputs: &[f64]) -> f64 {
        self.log_constant() - 0.5 * self.chi_square(outputs)
    }
}
