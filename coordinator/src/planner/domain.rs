//! Where a stage may look: the parameters' box and prior, inside what earlier stages have left.

use calibrant_common::{Space, Study};
use calibrant_design::{Domain, Random, Region, Search, sample_below, sample_density};
use calibrant_emulator::Points;

use super::matcher::Matcher;

/// The log prior falls by this for each cut-off's worth of implausibility outside a region. A wall
/// with a slope, unlike a cliff, leads samplers to a region that they have not hit yet.
const WALL: f64 = 1e6;

pub(super) struct StudyDomain<'a> {
    space: &'a Space,
    region: Option<Region<'a>>,
}

impl<'a> StudyDomain<'a> {
    pub(super) fn new(study: &'a Study, confines: Option<&'a Matcher>) -> Self {
        Self { space: &study.space, region: confines.map(|matcher| matcher.region(study)) }
    }

    /// The box alone, for work that ignores the prior.
    pub(super) fn bare(&self) -> Bare<'a> {
        Bare(self.space)
    }

    /// Draws from the prior.
    pub(super) fn draw(&self, count: usize, random: &mut Random) -> Points {
        sample_density(self, &|points| vec![0.0; points.len()], count, random).points
    }

    /// Uniform draws, whatever the prior.
    pub(super) fn cover(&self, count: usize, random: &mut Random) -> Points {
        let inside = self.region.as_ref().map(|region| {
            let score = |points: &Points, level| region.implausibility(points, level);
            sample_below(self, &score, region.cutoff(), &Points::new(self.dimension()), count, random).points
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
        let mut logs: Vec<f64> = points.iter().map(|point| self.space.log_prior(point)).collect();
        if let Some(region) = &self.region {
            for (log, implausibility) in logs.iter_mut().zip(region.implausibility(points, f64::INFINITY)) {
                *log -= WALL * (implausibility / region.cutoff() - 1.0).max(0.0);
            }
        }
        logs
    }
}

pub(super) struct Bare<'a>(&'a Space);

impl Domain for Bare<'_> {
    fn dimension(&self) -> usize {
        self.0.dimension()
    }

    fn snap(&self, point: &mut [f64]) {
        self.0.snap(point);
    }
}
