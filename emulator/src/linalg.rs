//! The bridge from nalgebra's matrices to faer's blocked algorithms.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor;
use faer::linalg::matmul::{matmul, triangular, triangular::BlockStructure};
use faer::linalg::{triangular_inverse, triangular_solve};
use faer::{Accum, MatMut, MatRef, Par};
use nalgebra::DMatrix;

use crate::{Error, vectorised};

pub(crate) type Matrix = DMatrix<f64>;

pub(crate) fn view(matrix: &Matrix) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(matrix.as_slice(), matrix.nrows(), matrix.ncols())
}

fn view_mut(matrix: &mut Matrix) -> MatMut<'_, f64> {
    let (rows, columns) = matrix.shape();
    MatMut::from_column_major_slice_mut(matrix.as_mut_slice(), rows, columns)
}

/// target += scale · left · right
pub(crate) fn add_product(target: &mut Matrix, scale: f64, left: MatRef<f64>, right: MatRef<f64>) {
    matmul(view_mut(target), Accum::Add, left, right, scale, Par::Seq);
}

pub(crate) fn product(left: MatRef<f64>, right: MatRef<f64>) -> Matrix {
    let mut result = Matrix::zeros(left.nrows(), right.ncols());
    add_product(&mut result, 1.0, left, right);
    result
}

/// left · right, with the widest instructions that the processor has.
pub fn multiply(left: &DMatrix<f64>, right: &DMatrix<f64>) -> DMatrix<f64> {
    product(view(left), view(right))
}

/// The lower triangular L of A = L Lᵀ.
#[derive(Debug, Clone)]
pub(crate) struct Factor(Matrix);

impl Factor {
    /// Factors a symmetric matrix, of which only the lower triangle is read.
    pub(crate) fn of(mut matrix: Matrix) -> Result<Self, Error> {
        let size = matrix.nrows();
        let scratch = factor::cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default());
        factor::cholesky_in_place(
            view_mut(&mut matrix),
            Default::default(),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(scratch)),
            Default::default(),
        )
        .map_err(|_| Error::Singular)?;
        Ok(Self(matrix))
    }

    /// The factor of [[A, Bᵀ], [B, C]], from `solved` = B L⁻ᵀ and the factor of C − B A⁻¹ Bᵀ.
    pub(crate) fn extended(&self, solved: &Matrix, corner: &Self) -> Self {
        let (new, old) = solved.shape();
        let mut whole = Matrix::zeros(old + new, old + new);
        whole.view_mut((0, 0), (old, old)).copy_from(&self.0);
        whole.view_mut((old, 0), (new, old)).copy_from(solved);
        whole.view_mut((old, old), (new, new)).copy_from(&corner.0);
        Self(whole)
    }

    /// L⁻¹ B
    pub(crate) fn solve(&self, mut right: Matrix) -> Matrix {
        triangular_solve::solve_lower_triangular_in_place(view(&self.0), view_mut(&mut right), Par::Seq);
        right
    }

    /// L⁻ᵀ B
    pub(crate) fn solve_transposed(&self, mut right: Matrix) -> Matrix {
        let upper = view(&self.0).transpose();
        triangular_solve::solve_upper_triangular_in_place(upper, view_mut(&mut right), Par::Seq);
        right
    }

    /// B L⁻ᵀ: each row of B is solved.
    pub(crate) fn solve_rows(&self, mut rows: Matrix) -> Matrix {
        let columns = view_mut(&mut rows).transpose_mut();
        triangular_solve::solve_lower_triangular_in_place(view(&self.0), columns, Par::Seq);
        rows
    }

    /// The lower triangle of A⁻¹.
    pub(crate) fn inverse(&self) -> Matrix {
        let size = self.0.nrows();
        let (mut root, mut inverse) = (Matrix::zeros(size, size), Matrix::zeros(size, size));
        triangular_inverse::invert_lower_triangular(view_mut(&mut root), view(&self.0), Par::Seq);
        triangular::matmul(
            view_mut(&mut inverse),
            BlockStructure::TriangularLower,
            Accum::Replace,
            view(&root).transpose(),
            BlockStructure::TriangularUpper,
            view(&root),
            BlockStructure::TriangularLower,
            1.0,
            Par::Seq,
        );
        inverse
    }

    /// log |A|
    pub(crate) fn log_determinant(&self) -> f64 {
        2.0 * self.0.diagonal().iter().map(|pivot| pivot.ln()).sum::<f64>()
    }
}

/// `top` above `bottom`.
pub(crate) fn stack(top: &Matrix, bottom: &Matrix) -> Matrix {
    let mut whole = top.clone().resize_vertically(top.nrows() + bottom.nrows(), 0.0);
    whole.rows_mut(top.nrows(), bottom.nrows()).copy_from(bottom);
    whole
}

pub(crate) fn column(values: &[f64]) -> Matrix {
    Matrix::from_column_slice(values.len(), 1, values)
}

/// The sum of squares of each row.
pub(crate) fn row_squares(matrix: &Matrix) -> Vec<f64> {
    let (height, values) = (matrix.nrows(), matrix.as_slice());
    vectorised!(|math, values: &'a [f64], height: usize| -> Vec<f64> {
        let mut sums = vec![0.0; height];
        for column in values.chunks_exact(height.max(1)) {
            for (sum, value) in sums.iter_mut().zip(column) {
                *sum = math.mul_add(*value, *value, *sum);
            }
        }
        sums
    })
}
