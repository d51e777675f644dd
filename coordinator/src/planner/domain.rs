//! A study's parameters, as the design crate sees them.

use calibrant_common::Space;
use calibrant_design::Domain;
use calibrant_emulator::Points;

pub(super) struct StudyDomain<'a> {
    space: &'a Space,
}

impl<'a> StudyDomain<'a> {
    pub(super) fn new(space: &'a Space) -> Self {
        Self { space }
    }
}

impl Domain for StudyDomain<'_> {
    fn dimension(&self) -> usize {
        self.space.dimension()
    }

    fn snap(&self, point: &mut [f64]) {
        self.space.snap(point);
    }

    fn log_prior(&self, points: &Points) -> Vec<f64> {
        points.iter().map(|point| self.space.log_prior(point)).collect()
    }
}
