//! A change of coordinates that makes a thin, curved ridge straight.
//!
//! The points' principal components are taken from the widest to the thinnest, and from each is
//! subtracted the polynomial of the wider ones that best predicts it. Such a triangular map can
//! always be undone, and stretches all volumes alike (Parno and Marzouk, 2018).

use calibrant_emulator::{Points, multiply};
use nalgebra::{DMatrix, DVector};

use super::student::moments;
use crate::logs::effective_size;

/// How many of the widest coordinates enter the terms of degree 1, 2, 3, 4 and 5.
const WIDEST: [usize; 5] = [6, 6, 3, 2, 1];
/// Each term needs so many points to be fitted to.
const POINTS_A_TERM: f64 = 6.0;
/// A polynomial is kept only if it leaves less than this share of a coordinate's variance.
const WORTHWHILE: f64 = 0.8;
/// Beyond so many standard deviations the polynomials are held constant, since they are guesses there.
const TRUSTED: f64 = 5.0;

pub(super) struct Straightening {
    centre: DVector<f64>,
    /// From offsets to principal components of variance 1, and back.
    rotation: DMatrix<f64>,
    unrotation: DMatrix<f64>,
    /// Each is the list of coordinates that it multiplies, in rising order.
    terms: Vec<Vec<usize>>,
    /// For each coordinate.
    bends: Vec<Option<Bend>>,
}

/// straight = (principal − Σ coefficient · term) / sd
struct Bend {
    /// Of the leading terms.
    coefficients: DVector<f64>,
    sd: f64,
}

impl Straightening {
    /// `weights` sum to 1. `None` if the points do not vary along every input.
    pub(super) fn fit(points: &Points, weights: &[f64]) -> Option<Self> {
        let dimension = points.dimension();
        let (centre, covariance) = moments(points, weights);
        let sds = covariance.diagonal().map(f64::sqrt);
        let correlation = covariance.map_with_location(|a, b, value| value / (sds[a] * sds[b]));
        let eigen =
            correlation.iter().all(|value| value.is_finite()).then(|| correlation.symmetric_eigen())?;
        let mut order: Vec<usize> = (0..dimension).collect();
        order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
        let vectors = eigen.eigenvectors.select_columns(&order);
        let width = |component: usize| eigen.eigenvalues[order[component]].max(1e-14).sqrt();
        let size = effective_size(weights);
        let mut map = Self {
            centre,
            rotation: vectors
                .map_with_location(|input, component, value| value / (sds[input] * width(component))),
            unrotation: vectors
                .map_with_location(|input, component, value| value * sds[input] * width(component))
                .transpose(),
            terms: terms(dimension, (size / POINTS_A_TERM) as usize),
            bends: Vec::new(),
        };

        let roots = DVector::from_iterator(weights.len(), weights.iter().map(|weight| weight.sqrt()));
        let mut coordinates = map.principal(points);
        let mut design = DMatrix::zeros(points.len(), 0);
        let mut factor = None;
        for coordinate in 0..dimension {
            if map.extend_design(&mut design, &coordinates, coordinate) {
                let weighted = design.map_with_location(|point, _, value| value * roots[point]);
                let ridge = DMatrix::from_diagonal_element(design.ncols(), design.ncols(), 1e-9);
                factor = (multiply(&weighted.transpose(), &weighted) + ridge).cholesky();
            }
            let values = coordinates.column(coordinate).into_owned();
            let bend = factor.as_ref().and_then(|factor| {
                let coefficients =
                    factor.solve(&design.tr_mul(&values.component_mul(&roots).component_mul(&roots)));
                let left = &values - &design * &coefficients;
                // Fitted terms flatter the points that they were fitted to.
                let sd = left.component_mul(&roots).norm() / (1.0 - design.ncols() as f64 / size).max(0.1);
                let is_worthwhile = sd * sd < WORTHWHILE && sd > 1e-9;
                is_worthwhile
                    .then(|| coordinates.set_column(coordinate, &(left / sd)))
                    .map(|()| Bend { coefficients, sd })
            });
            map.bends.push(bend);
        }
        Some(map)
    }

    /// A row a point.
    fn principal(&self, points: &Points) -> DMatrix<f64> {
        let offsets =
            points.iter().flat_map(|point| point.iter().zip(&self.centre).map(|(x, centre)| x - centre));
        multiply(&DMatrix::from_row_iterator(points.len(), points.dimension(), offsets), &self.rotation)
    }

    /// Adds the terms that need only the straight coordinates before `next`, and says if there were any.
    fn extend_design(&self, design: &mut DMatrix<f64>, straight: &DMatrix<f64>, next: usize) -> bool {
        let known = design.ncols();
        let count = self.terms.partition_point(|term| term.last().is_none_or(|last| *last < next));
        design.resize_horizontally_mut(count, 1.0);
        for (mut values, term) in design.column_iter_mut().zip(&self.terms).skip(known) {
            for &coordinate in term {
                values
                    .zip_apply(&straight.column(coordinate), |value, z| *value *= z.clamp(-TRUSTED, TRUSTED));
            }
        }
        count > known
    }

    pub(super) fn straighten(&self, points: &Points) -> Points {
        let mut coordinates = self.principal(points);
        let mut design = DMatrix::zeros(points.len(), 0);
        for (coordinate, bend) in self.bent() {
            self.extend_design(&mut design, &coordinates, coordinate);
            let straight = (coordinates.column(coordinate) - &design * &bend.coefficients) / bend.sd;
            coordinates.set_column(coordinate, &straight);
        }
        as_points(&coordinates)
    }

    pub(super) fn bend(&self, straight: &Points) -> Points {
        let straight = DMatrix::from_row_iterator(
            straight.len(),
            straight.dimension(),
            straight.iter().flatten().copied(),
        );
        let mut coordinates = straight.clone();
        let mut design = DMatrix::zeros(straight.nrows(), 0);
        for (coordinate, bend) in self.bent() {
            self.extend_design(&mut design, &straight, coordinate);
            coordinates.set_column(
                coordinate,
                &(straight.column(coordinate) * bend.sd + &design * &bend.coefficients),
            );
        }
        as_points(
            &multiply(&coordinates, &self.unrotation)
                .map_with_location(|_, input, offset| offset + self.centre[input]),
        )
    }

    /// The log of the factor by which straightening stretches volumes.
    pub(super) fn log_stretch(&self) -> f64 {
        let turned: f64 =
            self.rotation.clone().lu().u().diagonal().iter().map(|pivot| pivot.abs().ln()).sum();
        turned - self.bent().map(|(_, bend)| bend.sd.ln()).sum::<f64>()
    }

    fn bent(&self) -> impl Iterator<Item = (usize, &Bend)> {
        self.bends.iter().enumerate().filter_map(|(coordinate, bend)| Some((coordinate, bend.as_ref()?)))
    }
}

fn as_points(rows: &DMatrix<f64>) -> Points {
    Points::from_rows(rows.ncols(), rows.transpose().as_slice().chunks(rows.ncols()))
}

/// At most `most` terms, preferring those of few and wide coordinates, ordered by their last coordinate.
fn terms(dimension: usize, most: usize) -> Vec<Vec<usize>> {
    let mut terms = vec![Vec::new()];
    let mut of_degree = terms.clone();
    for widest in WIDEST {
        let longer = |term: &Vec<usize>| {
            let from = term.last().copied().unwrap_or(0);
            (from..widest.min(dimension - 1)).map(|next| [&term[..], &[next]].concat()).collect::<Vec<_>>()
        };
        of_degree = of_degree.iter().flat_map(longer).collect();
        terms.extend(of_degree.clone());
    }
    terms.sort_by_key(|term| term.iter().map(|coordinate| coordinate + 2).sum::<usize>());
    terms.truncate(most.max(1));
    terms.sort_by_key(|term| term.last().copied());
    terms
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Random;

    #[test]
    fn a_thin_parabola_becomes_a_round_cloud_and_comes_back() {
        let random = &mut Random::new(1, 0);
        let point = |_| {
            let along = random.uniform();
            [along, along * along + 1e-4 * random.normal(), random.uniform()]
        };
        let points = Points::from_rows(3, (0..2000).map(point).collect::<Vec<_>>());
        let map = Straightening::fit(&points, &[1.0 / 2000.0; 2000]).unwrap();
        // The cloud has the sds 1/√12, 1e-4 and 1/√12. A linear map could find no sd under 0.07.
        let volume = (-map.log_stretch()).exp();
        assert!(volume < 10.0 * 1e-4 / 12.0, "{volume}");
        let returned = map.bend(&map.straighten(&points));
        assert!(returned.iter().flatten().zip(points.iter().flatten()).all(|(a, b)| (a - b).abs() < 1e-10));
    }
}
