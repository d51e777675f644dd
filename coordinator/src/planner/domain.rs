//! Where a stage may look: the parameters' box and prior, inside what earlier stages have left
//! and where the simulator works.

use std::sync::Arc;

use calibrant_common::Space;
use calibrant_design::{Domain, Random, Region, Search, Viability, sample_below, sample_density};
use calibrant_emulator::Points;

use super::hazards;
use super::matcher::Matcher;
use crate::record::StudyRecord;

/// The log prior falls by this for each unit of a point's excess outside the domain. A wall
/// with a slope, unlike a cliff, leads samplers to a region that they have not hit yet.
const WALL: f64 = 1e6;

#[derive(Clone)]
pub(super) struct StudyDomain<'a> {
    space: &'a Space,
    has_prior: bool,
    region: Option<Region<'a>>,
    viability: Option<Arc<Viability>>,
}

impl<'a> StudyDomain<'a> {
    pub(super) fn new(record: &'a StudyRecord, confines: Option<&'a Matcher>) -> Self {
        let (study, viability) = (&record.study, hazards::learn(record).map(Arc::new));
        Self {
            space: &study.space,
            has_prior: true,
            region: confines.map(|matcher| matcher.region(study)),
            viability,
        }
    }

    /// For work that ignores the prior.
    pub(super) fn uniform(&self) -> Self {
        Self { has_prior: false, ..self.clone() }
    }

    pub(super) fn viability(&self) -> Option<&Viability> {
        self.viability.as_deref()
    }

    /// How far outside each point is: 0 inside the region and where the simulator works.
    pub(super) fn excess(&self, points: &Points) -> Vec<f64> {
        let mut excess =
            self.viability().map_or(vec![0.0; points.len()], |viability| viability.depth(points));
        if let Some(region) = &self.region {
            for (excess, implausibility) in
                excess.iter_mut().zip(region.implausibility(points, f64::INFINITY))
            {
                *excess += (implausibility / region.cutoff() - 1.0).max(0.0);
            }
        }
        excess
    }

    /// Draws from the prior.
    pub(super) fn draw(&self, count: usize, random: &mut Random) -> Points {
        sample_density(self, &|points| vec![0.0; points.len()], count, random).points
    }

    /// Uniform draws, whatever the prior.
    pub(super) fn cover(&self, count: usize, random: &mut Random) -> Points {
        let inside = (self.region.is_some() || self.viability.is_some()).then(|| {
            sample_below(
                self,
                &|points, _| self.excess(points),
                0.0,
                &Points::new(self.dimension()),
                count,
                random,
            )
            .points
        });
        inside
            .filter(|points| !points.is_empty())
            .unwrap_or_else(|| self.snapped(&random.points(self.dimension(), count)))
    }

    /// A search whose reference points and candidates cover the domain evenly.
    pub(super) fn even_search(&self, references: usize, candidates: usize, random: &mut Random) -> Search {
        let points = self.cover(references + candidates, random);
        Search::among(self, points.select(0..references), &points.select(references..points.len()))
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
        let prior = |point| if self.has_prior { self.space.log_prior(point) } else { 0.0 };
        points.iter().zip(self.excess(points)).map(|(point, excess)| prior(point) - WALL * excess).collect()
    }

    fn make_safe(&self, points: &mut Points) {
        self.viability().inspect(|viability| viability.retreat(points, hazards::SAFE));
    }
}
