//! `[errors]` and `[forecasts]`: how the simulator's outputs may differ from reality.

use indexmap::{IndexMap, IndexSet};
use nalgebra::{DMatrix, DVector};
use schemars::JsonSchema;
use serde::Deserialize;

use super::observations::Transform;
use super::{Observations, Source};
use crate::names::name_fault;
use crate::{InputError, limits};

/// Which errors are estimated from the gap between the simulator and the observations.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Estimate {
    /// One variance for all observations.
    Noise,
    /// That, and a discrepancy that is correlated along `x`.
    Discrepancy,
}

/// What an observation of a stochastic simulator's system is like.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Observed {
    /// One run, with that run's noise.
    #[default]
    Single,
    /// The mean of many runs.
    Mean,
}

/// Errors that concern several observations together.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    /// A table file with the covariance of the measurements' errors.
    pub(super) covariance: Option<String>,
    /// A table file with the covariance of the model's discrepancy.
    pub(super) discrepancy_covariance: Option<String>,
    /// A known discrepancy that is correlated along `x`.
    pub(super) discrepancy: Option<Discrepancy>,
    pub(super) estimate: Option<Estimate>,
    #[serde(default)]
    pub(super) observed: Observed,
}

/// A gap between the simulator and reality with the covariance sd² exp(−|x − x′|/length).
#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { sd = 0.5, length = 10 }")]
pub struct Discrepancy {
    pub sd: f64,
    pub length: f64,
}

impl Discrepancy {
    pub fn between(self, x: f64, other: f64) -> f64 {
        self.sd * self.sd * (-(x - other).abs() / self.length).exp()
    }
}

/// What is known of an output that is not observed.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { x = 30 }")]
pub struct Forecast {
    /// Its place on the axis along which the discrepancy is correlated.
    pub x: Option<f64>,
    /// The standard deviation of a discrepancy of its own.
    #[serde(default)]
    pub discrepancy_sd: f64,
    #[serde(default)]
    transform: Transform,
}

impl Forecast {
    pub fn is_logged(&self) -> bool {
        self.transform == Transform::Log
    }
}

impl Section {
    pub(super) fn needs_places(&self) -> bool {
        self.discrepancy.is_some() || self.estimate == Some(Estimate::Discrepancy)
    }

    pub(super) fn check(&self, source: &Source, observations: usize) -> Result<(), InputError> {
        let key = if self.discrepancy.is_some() { "discrepancy" } else { "estimate" };
        let is_size = |size: f64| (1e-60..limits::MAGNITUDE).contains(&size);
        let cause = if self.discrepancy.is_some_and(|known| !(is_size(known.sd) && is_size(known.length))) {
            Some("the discrepancy's `sd` and `length` must be finite and above zero".to_owned())
        } else if self.discrepancy.is_some() && self.estimate == Some(Estimate::Discrepancy) {
            Some("give a `discrepancy` or estimate one, not both".to_owned())
        } else if self.estimate.is_some() && !(2..=limits::ESTIMATED_ERRORS).contains(&observations) {
            Some(format!(
                "errors can be estimated from 2 to {} observations, and there are {observations}",
                limits::ESTIMATED_ERRORS
            ))
        } else if self.discrepancy.is_some() && observations > limits::CORRELATED_ERRORS {
            Some(format!("a correlated discrepancy takes at most {} observations", limits::CORRELATED_ERRORS))
        } else {
            None
        };
        source.check(&["errors", key], cause)
    }
}

impl Observations {
    /// Adds independent `noise`, a variance, and a discrepancy to the errors.
    pub fn add_errors(&mut self, noise: f64, discrepancy: Option<Discrepancy>) {
        let count = self.list.len();
        if let Some(discrepancy) = discrepancy {
            let x = |index: usize| self.list[index].x.unwrap_or(0.0);
            let shared = DMatrix::from_fn(count, count, |a, b| discrepancy.between(x(a), x(b)));
            self.covariance = Some(self.covariance.take().unwrap_or(DMatrix::zeros(count, count)) + shared);
            self.discrepancy = Some(discrepancy);
        }
        self.list
            .iter_mut()
            .for_each(|one| one.variance += noise + discrepancy.map_or(0.0, |one| one.sd * one.sd));
        if let Some(covariance) = &mut self.covariance {
            covariance.set_diagonal(&DVector::from_iterator(count, self.list.iter().map(|one| one.variance)));
        }
    }

    /// Reads `[forecasts]`, by their places among `outputs`, to which they are added.
    pub(super) fn forecasts(
        &self,
        source: &Source,
        given: IndexMap<String, Forecast>,
        outputs: &mut IndexSet<String>,
    ) -> Result<IndexMap<usize, Forecast>, InputError> {
        let read = |(name, forecast): (String, Forecast)| {
            let output = outputs.insert_full(name.clone()).0;
            let is_sound = forecast.x.is_none_or(|x| x.abs() < limits::MAGNITUDE)
                && (0.0..limits::MAGNITUDE).contains(&forecast.discrepancy_sd);
            let cause = if self.list.iter().any(|one| one.output == output) {
                Some(format!("`{name}` is observed, and only other outputs are forecast"))
            } else if forecast.x.is_some()
                && self.list.iter().any(|one| one.x.is_some() && one.log != forecast.is_logged())
            {
                Some(format!("`{name}` shares the observations' discrepancy, so it needs their `transform`"))
            } else {
                (!is_sound)
                    .then(|| "`x` must be finite, and `discrepancy_sd` finite and not negative".to_owned())
            };
            source.check(&["forecasts", &name], name_fault(&name).or(cause)).map(|()| (output, forecast))
        };
        given.into_iter().map(read).collect()
    }
}
