use calibrant_emulator::Points;

/// The unit cube with a prior on it.
pub trait Domain: Sync {
    /// The number of parameters.
    fn dimension(&self) -> usize;

    /// Moves a point to the nearest one that can be run, for integer parameters.
    fn snap(&self, _point: &mut [f64]) {}

    /// The log prior density at snapped points, up to a constant.
    fn log_prior(&self, points: &Points) -> Vec<f64> {
        vec![0.0; points.len()]
    }

    /// Moves candidates for runs away from where a run would fail.
    fn make_safe(&self, _points: &mut Points) {}

    /// All of `points`, snapped.
    fn snapped(&self, points: &Points) -> Points {
        let mut points = points.clone();
        points.iter_mut().for_each(|point| self.snap(point));
        points
    }
}

/// The unit cube of some dimension, with a uniform prior.
#[derive(Debug, Clone, Copy)]
pub struct Cube(pub usize);

impl Domain for Cube {
    fn dimension(&self) -> usize {
        self.0
    }
}

pub(crate) fn in_cube(point: &[f64]) -> bool {
    point.iter().all(|x| (0.0..=1.0).contains(x))
}

pub(crate) fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum()
}
