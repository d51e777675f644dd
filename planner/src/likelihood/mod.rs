//! The observations and their errors, as a likelihood and as targets to match.

mod estimated_errors;
mod implausibility;

use calibrant_common::Study;
use calibrant_common::study::Observation;
use calibrant_design::{Errors, Measurements};
use nalgebra::{DMatrix, DVector};

pub use self::estimated_errors::with_estimated_errors;
pub(crate) use self::estimated_errors::{EstimatedErrors, written_out};
pub(crate) use self::implausibility::{implausibility_rule, target};
use crate::Fallible;

/// The outputs that have an observation.
pub(crate) fn observed(study: &Study) -> Vec<usize> {
    study.observations.list.iter().map(|observation| observation.output).collect()
}

/// The outputs that have none.
pub(crate) fn unobserved(study: &Study) -> Vec<usize> {
    let places = places_by_output(study);
    (0..places.len()).filter(|&output| places[output].is_none()).collect()
}

fn places_by_output(study: &Study) -> Vec<Option<usize>> {
    let mut places = vec![None; study.outputs.len()];
    for (place, observation) in study.observations.list.iter().enumerate() {
        places[observation.output] = Some(place);
    }
    places
}

/// The places in the study's list of the observations of `outputs`, in that order.
fn places_of(study: &Study, outputs: &[usize]) -> Vec<usize> {
    let places = places_by_output(study);
    outputs.iter().filter_map(|&output| places[output]).collect()
}

/// The observations of `outputs`, in that order.
pub(crate) fn observations<'a>(study: &'a Study, outputs: &[usize]) -> Vec<&'a Observation> {
    places_of(study, outputs).into_iter().map(|place| &study.observations.list[place]).collect()
}

/// An interval counts as three sds either way.
pub(crate) fn error_variance(observation: &Observation) -> f64 {
    observation.variance + (observation.half_width / 3.0).powi(2)
}

fn error_variances(study: &Study, outputs: &[usize]) -> Vec<f64> {
    observations(study, outputs).into_iter().map(error_variance).collect()
}

/// The study's own covariance among the observations of `outputs`, if their errors are correlated.
fn stated_covariance(study: &Study, outputs: &[usize]) -> Option<DMatrix<f64>> {
    let places = places_of(study, outputs);
    study.observations.covariance.as_ref().map(|all| all.select_rows(&places).select_columns(&places))
}

/// The covariance of the errors of the observations of `outputs`.
pub(crate) fn error_covariance(study: &Study, outputs: &[usize]) -> DMatrix<f64> {
    let variances = DVector::from_vec(error_variances(study, outputs));
    let mut covariance =
        stated_covariance(study, outputs).unwrap_or_else(|| DMatrix::zeros(variances.len(), variances.len()));
    covariance.set_diagonal(&variances);
    covariance
}

/// The observations of `outputs`, as a likelihood.
pub(crate) fn measurements(study: &Study, outputs: &[usize]) -> Fallible<Measurements> {
    let errors = match &study.observations.covariance {
        None => Errors::Independent(error_variances(study, outputs)),
        Some(_) => Errors::Correlated(error_covariance(study, outputs)),
    };
    Ok(Measurements::new(observations(study, outputs).iter().map(|one| one.value).collect(), errors)?)
}
