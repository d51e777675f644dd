//! The observations as targets, and the rule by which a point misses them.

use calibrant_common::Study;
use calibrant_common::study::{Implausibility, Stage};
use calibrant_design::{Measure, Target};
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::{places_of, stated_covariance};

/// The share of true matches that the multivariate cut-off keeps, if errors are normal.
const MULTIVARIATE_KEEPS: f64 = 0.995;
/// Any unimodal error lies within three sds 95% of the time (Pukelsheim's rule).
const USUAL_CUTOFF: f64 = 3.0;

/// What an output should be, if it is observed.
pub(crate) fn target(study: &Study, output: usize) -> Option<Target> {
    let observation = study.observations.list.iter().find(|observation| observation.output == output)?;
    Some(Target::new(observation.value, observation.half_width, observation.variance))
}

/// How the implausibilities of the observed among `outputs` are combined, and the cut-off: by a
/// stage's rule, or else by the default one.
pub(crate) fn implausibility_rule(study: &Study, stage: Option<&Stage>, outputs: &[usize]) -> (Measure, f64) {
    let cutoff = stage.and_then(|stage| stage.cutoff);
    match stage.and_then(|stage| stage.implausibility).unwrap_or_default() {
        Implausibility::Multivariate => {
            let distance = ChiSquared::new(places_of(study, outputs).len() as f64);
            let usual = || distance.map_or(1.0, |distance| distance.inverse_cdf(MULTIVARIATE_KEEPS));
            (Measure::Multivariate(stated_covariance(study, outputs)), cutoff.unwrap_or_else(usual))
        }
        largest => (Measure::Largest(largest.rank()), cutoff.unwrap_or(USUAL_CUTOFF)),
    }
}
