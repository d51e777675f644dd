//! The numbers behind the plots of samples: histograms, contours and optical depth.

use nalgebra::DMatrix;

type Place = (f64, f64);

/// The cell that holds a share of an axis.
pub(crate) fn cell(share: f64, cells: usize) -> Option<usize> {
    (-1e-9..=1.0 + 1e-9).contains(&share).then(|| ((share * cells as f64) as usize).min(cells - 1))
}

/// The share of all `places` in each cell of the unit square.
pub(crate) fn histogram(places: &[Place], cells: usize) -> DMatrix<f64> {
    let mut shares = DMatrix::zeros(cells, cells);
    places
        .iter()
        .filter_map(|(x, y)| cell(*x, cells).zip(cell(*y, cells)))
        .for_each(|at| shares[at] += 1.0 / places.len() as f64);
    shares
}

/// Behind each cell, the share of the hidden parameters' space that is in a region. `places` are
/// uniform samples of the region, and `volume` is its share of the box that the square spans.
pub(crate) fn optical_depth(places: &[Place], volume: f64, cells: usize) -> DMatrix<f64> {
    histogram(places, cells).map(|share| (share * volume * (cells * cells) as f64).min(1.0))
}

/// Blurs by about a cell, mirroring at the edges.
pub(crate) fn smoothed(shares: &DMatrix<f64>) -> DMatrix<f64> {
    let last = shares.nrows() - 1;
    let blur = |grid: DMatrix<f64>, _| {
        grid.map_with_location(|row, column, own| {
            0.5 * own + 0.25 * (grid[(row.saturating_sub(1), column)] + grid[((row + 1).min(last), column)])
        })
        .transpose()
    };
    (0..4).fold(shares.clone(), blur)
}

/// The segments of the line around the densest cells that together hold `mass`, by marching squares.
pub(crate) fn contour(shares: &DMatrix<f64>, mass: f64) -> Vec<[Place; 2]> {
    let (mut sorted, mut held, cells) = (shares.as_slice().to_vec(), 0.0, shares.nrows());
    sorted.sort_by(|a, b| b.total_cmp(a));
    let reaches = |share: &f64| {
        held += share;
        held >= mass
    };
    let Some(level) = sorted.into_iter().find(reaches) else { return Vec::new() };
    let crossing = |(from, to): ((usize, usize), (usize, usize))| {
        let part = (level - shares[from]) / (shares[to] - shares[from]);
        let along =
            |from: usize, to: usize| (from as f64 + 0.5 + part * (to as f64 - from as f64)) / cells as f64;
        ((shares[from] < level) != (shares[to] < level)).then(|| (along(from.0, to.0), along(from.1, to.1)))
    };
    let mut segments = Vec::new();
    for (x, y) in (1..cells).flat_map(|x| (1..cells).map(move |y| (x, y))) {
        let corners = [(x - 1, y - 1), (x, y - 1), (x, y), (x - 1, y)];
        let crossings: Vec<Place> =
            (0..4).filter_map(|side| crossing((corners[side], corners[(side + 1) % 4]))).collect();
        segments.extend(crossings.chunks_exact(2).map(|pair| [pair[0], pair[1]]));
    }
    segments
}

#[cfg(test)]
mod tests {
    use calibrant_design::Random;

    use super::*;

    #[test]
    fn the_optical_depth_of_a_ball_is_its_chord() {
        let points = Random::new(1, 0).points(3, 1_000_000);
        let inside =
            points.iter().filter(|point| point.iter().map(|x| (x - 0.5).powi(2)).sum::<f64>() < 0.16);
        let places: Vec<Place> = inside.map(|point| (point[0], point[1])).collect();
        let depth = optical_depth(&places, 4.0 / 3.0 * std::f64::consts::PI * 0.064, 15);
        for x in [7, 9, 11] {
            let chord = 2.0 * (0.16 - ((x as f64 - 7.0) / 15.0).powi(2)).sqrt();
            assert!((depth[(x, 7)] - chord).abs() < 0.03, "{} is not {chord}", depth[(x, 7)]);
        }
        assert_eq!(depth[(0, 0)], 0.0);
    }

    #[test]
    fn the_contour_of_a_normal_is_the_circle_of_its_quantile() {
        let random = &mut Random::new(2, 0);
        let places: Vec<Place> =
            (0..200_000).map(|_| (0.5 + 0.12 * random.normal(), 0.5 + 0.12 * random.normal())).collect();
        let segments = contour(&smoothed(&histogram(&places, 50)), 0.9);
        let radius = 0.12 * (-2.0 * 0.1f64.ln()).sqrt();
        assert!(
            segments.len() > 50
                && segments.iter().flatten().all(|(x, y)| ((x - 0.5).hypot(y - 0.5) - radius).abs() < 0.012)
        );
    }
}
