//! What a model emulates: some outputs as they are, or mixtures of the observed ones.

use std::collections::HashMap;

use calibrant_common::Study;
use calibrant_common::study::{DirectionChoice, MeanName, Observation};
use calibrant_design::{Directions, Errors, Measurements, Target};
use calibrant_emulator::{Points, Recipe, Sites};
use nalgebra::{DMatrix, DVector};

use super::Fallible;
use super::data::Data;
use super::recipes::recipe;
use super::repairs::{Fence, Mender};

/// With more observations than this, a calibration emulates as many principal components.
const MOST_DIRECTIONS: usize = 32;

/// What a model is for.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Subject {
    /// The likelihood of the observations.
    Likelihood,
    /// The observed outputs, each by itself, where they may match.
    Matching,
    /// These outputs, each by itself.
    Outputs(Vec<usize>),
    /// One output, whose extremes matter most.
    Objective(usize),
}

pub(super) struct Layout {
    /// The outputs that are covered.
    pub(super) outputs: Vec<usize>,
    /// Those of the subject that have too few values.
    pub(super) omitted: Vec<usize>,
    /// Set for the likelihood.
    pub(super) directions: Option<Directions>,
    /// For each covered output.
    fences: Vec<Fence>,
    /// Set for mixtures, which need every output of a run.
    mender: Option<Mender>,
    usual_mean: MeanName,
}

impl Layout {
    /// `training` are the runs that the model is fitted to.
    pub(super) fn new(study: &Study, subject: &Subject, data: &Data, training: &[usize]) -> Fallible<Self> {
        let runs: Vec<&[f64]> = training.iter().map(|&run| data.outputs[run].as_slice()).collect();
        let wanted = match subject {
            Subject::Likelihood | Subject::Matching => observed(study),
            Subject::Outputs(outputs) => outputs.clone(),
            Subject::Objective(output) => vec![*output],
        };
        let is_known = |&output: &usize| {
            let needed = if study.emulator.outputs[output].variance.is_some() { 1 } else { 2 };
            runs.iter().filter(|run| !run[output].is_nan()).take(needed).count() == needed
        };
        let (outputs, omitted): (Vec<usize>, Vec<usize>) = wanted.into_iter().partition(is_known);
        if outputs.is_empty() {
            return Err(format!("an emulator needs at least 2 successful runs with usable outputs, and there are {} successful runs", runs.len()).into());
        }
        let fence = |&output: &usize| {
            // A rare outbreak or a narrow peak is no glitch.
            if study.stochastic || *subject == Subject::Objective(output) {
                return Fence::NONE;
            }
            Fence::around(
                runs.iter().map(|run| run[output]),
                target(study, output).map(|target| target.value),
            )
        };
        let mut layout = Self {
            fences: outputs.iter().map(fence).collect(),
            outputs,
            omitted,
            directions: None,
            mender: None,
            usual_mean: if matches!(subject, Subject::Likelihood | Subject::Objective(_)) || study.stochastic
            {
                MeanName::Constant
            } else {
                MeanName::Stepwise
            },
        };
        if *subject == Subject::Likelihood {
            layout.choose_directions(study, &data.inputs.select(training.iter().copied()), &runs)?;
        }
        Ok(layout)
    }

    fn choose_directions(&mut self, study: &Study, inputs: &Points, runs: &[&[f64]]) -> Fallible<()> {
        let (settings, measurements) = (&study.emulator, measurements(study, &self.outputs)?);
        let many = self.outputs.len() > MOST_DIRECTIONS
            && !(settings.concern_outputs() && measurements.are_independent());
        let components = settings.directions.map_or(many, |choice| choice == DirectionChoice::Components);
        let mut runs: Vec<Vec<f64>> = runs.iter().map(|run| self.pick(run)).collect();
        let wants_pairs = study.observes_single_runs()
            && settings.directions.is_none()
            && !many
            && !settings.concern_outputs();
        let pairs =
            if wants_pairs && self.outputs.len() > 1 { replicated_pairs(inputs, &runs) } else { Vec::new() };
        let decorrelates = pairs.len() >= 2 * self.outputs.len();
        self.mender = (components || decorrelates || !measurements.are_independent())
            .then(|| Mender::new(inputs, &runs));
        self.directions = Some(match &self.mender {
            Some(mender) if components => {
                inputs.iter().zip(&mut runs).for_each(|(input, run)| mender.mend(input, run));
                runs.retain(|run| !run.iter().any(|value| value.is_nan()));
                Directions::components(measurements, &runs, settings.components.unwrap_or(MOST_DIRECTIONS))?
            }
            _ if decorrelates => Directions::decorrelating(measurements, &pairs),
            _ => Directions::outputs(measurements),
        });
        Ok(())
    }

    /// The covered outputs of a run, with NaN for a wild one.
    pub(super) fn pick(&self, run: &[f64]) -> Vec<f64> {
        self.outputs
            .iter()
            .zip(&self.fences)
            .map(|(&output, fence)| if fence.excludes(run[output]) { f64::NAN } else { run[output] })
            .collect()
    }

    /// The outputs of a run that are wild.
    pub(super) fn wild<'a>(&'a self, run: &'a [f64]) -> impl Iterator<Item = usize> + 'a {
        self.outputs
            .iter()
            .zip(&self.fences)
            .filter(|(output, fence)| fence.excludes(run[**output]))
            .map(|(output, _)| *output)
    }

    pub(super) fn mixtures(&self) -> Option<&Directions> {
        self.directions.as_ref().filter(|directions| !directions.are_outputs())
    }

    /// The number of emulators.
    pub(super) fn count(&self) -> usize {
        self.mixtures().map_or(self.outputs.len(), Directions::count)
    }

    /// What each emulator learns from a run; NaN if nothing.
    pub(super) fn encode(&self, data: &Data, run: usize) -> Vec<f64> {
        let mut picked = self.pick(&data.outputs[run]);
        self.mender.iter().for_each(|mender| mender.mend(&data.inputs[run], &mut picked));
        self.mixtures().map(|directions| directions.encode(&picked)).unwrap_or(picked)
    }

    pub(super) fn recipe(&self, study: &Study, data: &Data, emulator: usize) -> Fallible<Recipe> {
        let settings = match self.mixtures() {
            Some(_) => &study.emulator.mixtures,
            None => &study.emulator.outputs[self.outputs[emulator]],
        };
        Ok(recipe(settings, self.usual_mean, study, data.effects.as_deref())?)
    }
}

/// Each complete run with the one before it at its site.
fn replicated_pairs(inputs: &Points, runs: &[Vec<f64>]) -> Vec<[Vec<f64>; 2]> {
    let mut last = HashMap::new();
    let complete = Sites::numbers(inputs)
        .into_iter()
        .zip(runs)
        .filter(|(_, run)| !run.iter().any(|value| value.is_nan()));
    complete.filter_map(|(site, run)| Some([last.insert(site, run)?.clone(), run.clone()])).collect()
}

/// The outputs that have an observation.
pub(super) fn observed(study: &Study) -> Vec<usize> {
    study.observations.list.iter().map(|observation| observation.output).collect()
}

/// The places in the study's list of the observations of `outputs`, in that order.
pub(super) fn observations_of(study: &Study, outputs: &[usize]) -> Vec<usize> {
    let mut places = vec![None; study.outputs.len()];
    study
        .observations
        .list
        .iter()
        .enumerate()
        .for_each(|(place, observation)| places[observation.output] = Some(place));
    outputs.iter().filter_map(|&output| places[output]).collect()
}

/// The observations of `outputs`, in that order.
pub(super) fn observations<'a>(study: &'a Study, outputs: &[usize]) -> Vec<&'a Observation> {
    observations_of(study, outputs).into_iter().map(|place| &study.observations.list[place]).collect()
}

/// An interval counts as three sds either way.
fn variances(study: &Study, outputs: &[usize]) -> Vec<f64> {
    observations(study, outputs).iter().map(|one| one.variance + (one.half_width / 3.0).powi(2)).collect()
}

/// The covariance of the errors of the observations of `outputs`.
pub(super) fn covariance(study: &Study, outputs: &[usize]) -> DMatrix<f64> {
    let places = observations_of(study, outputs);
    let correlated =
        study.observations.covariance.as_ref().map(|all| all.select_rows(&places).select_columns(&places));
    let mut covariance = correlated.unwrap_or_else(|| DMatrix::zeros(places.len(), places.len()));
    covariance.set_diagonal(&DVector::from_vec(variances(study, outputs)));
    covariance
}

/// The observations of `outputs`, as a likelihood.
pub(super) fn measurements(study: &Study, outputs: &[usize]) -> Fallible<Measurements> {
    let errors = match &study.observations.covariance {
        None => Errors::Independent(variances(study, outputs)),
        Some(_) => Errors::Correlated(covariance(study, outputs)),
    };
    Ok(Measurements::new(observations(study, outputs).iter().map(|one| one.value).collect(), errors)?)
}

/// What an output should be, if it is observed.
pub(super) fn target(study: &Study, output: usize) -> Option<Target> {
    let observation = study.observations.list.iter().find(|observation| observation.output == output)?;
    Some(Target::new(observation.value, observation.half_width, observation.variance))
}
