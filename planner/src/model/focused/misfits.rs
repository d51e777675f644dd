//! The runs' misfits: their observed outputs less the observations, in units of the errors.

use calibrant_common::Study;
use calibrant_design::{Errors, Measurements};
use calibrant_emulator::{Kernel, SharedKernel, SharedProcess};
use nalgebra::DMatrix;

use crate::Fallible;
use crate::likelihood::{error_variance, measurements, observations, observed};
use crate::model::TrainingSet;
use crate::model::encoding::with_enough_values;
use crate::model::outliers::OutlierBounds;

/// Larger misfits are cut to this, so that sums of their squares stay finite.
const LARGEST: f64 = 1e60;

pub(crate) struct Misfits {
    /// The observed outputs that have values enough, and those that have not.
    pub(super) outputs: Vec<usize>,
    pub(super) omitted: Vec<usize>,
    pub(super) measurements: Measurements,
    /// Each output's observation, and the sd of its error.
    pub(super) values: Vec<f64>,
    pub(super) sds: Vec<f64>,
    pub(super) bounds: Vec<OutlierBounds>,
    /// For each run that has every output and no outlier.
    whitened: Vec<Option<Vec<f64>>>,
    /// For each run. One that lacks outputs is charged for them at the average of the rest.
    pub(super) chi_squares: Vec<f64>,
}

impl Misfits {
    /// Unless they are to be `decorrelated`, each misfit is that of one output.
    pub(super) fn new(study: &Study, runs: &TrainingSet, decorrelated: bool) -> Fallible<Self> {
        let all: Vec<&[f64]> = runs.outputs.iter().map(Vec::as_slice).collect();
        let (outputs, omitted) = with_enough_values(study, observed(study), &all)?;
        let list = observations(study, &outputs);
        let values: Vec<f64> = list.iter().map(|one| one.value).collect();
        let variances: Vec<f64> = list.into_iter().map(error_variance).collect();
        let bounds = |(&output, &value): (&usize, &f64)| {
            OutlierBounds::around(all.iter().map(|run| run[output]), Some(value))
        };
        let mut misfits = Self {
            measurements: if decorrelated {
                measurements(study, &outputs)?
            } else {
                Measurements::new(values.clone(), Errors::Independent(variances.clone()))?
            },
            bounds: outputs.iter().zip(&values).map(bounds).collect(),
            sds: variances.iter().map(|variance| variance.sqrt()).collect(),
            outputs,
            omitted,
            values,
            whitened: Vec::new(),
            chi_squares: Vec::new(),
        };
        for run in all {
            let picked: Vec<f64> = misfits.outputs.iter().map(|&output| run[output]).collect();
            let is_whole = picked
                .iter()
                .zip(&misfits.bounds)
                .all(|(value, bounds)| !value.is_nan() && !bounds.excludes(*value));
            let whitened = is_whole.then(|| misfits.whiten(&picked));
            misfits.chi_squares.push(match &whitened {
                Some(whitened) => whitened.iter().map(|misfit| misfit * misfit).sum(),
                None => misfits.rough_chi_square(&picked),
            });
            misfits.whitened.push(whitened);
        }
        Ok(misfits)
    }

    fn whiten(&self, picked: &[f64]) -> Vec<f64> {
        self.measurements.whiten(picked).iter().map(|misfit| misfit.clamp(-LARGEST, LARGEST)).collect()
    }

    fn standardised(&self, slot: usize, value: f64) -> f64 {
        ((value - self.values[slot]) / self.sds[slot]).clamp(-LARGEST, LARGEST)
    }

    /// It ignores correlations.
    fn rough_chi_square(&self, picked: &[f64]) -> f64 {
        let known = picked.iter().enumerate().filter(|(_, value)| !value.is_nan());
        let sum: f64 = known.clone().map(|(slot, value)| self.standardised(slot, *value).powi(2)).sum();
        (sum * picked.len() as f64 / known.count() as f64).min(f64::MAX)
    }

    /// The misfits of the runs at `places`, a row each. What one lacks is inferred from the others.
    pub(super) fn of(&self, runs: &TrainingSet, places: &[usize]) -> DMatrix<f64> {
        let mut misfits = DMatrix::zeros(places.len(), self.outputs.len());
        let mut completed = None;
        for (row, &run) in places.iter().enumerate() {
            match &self.whitened[run] {
                Some(whitened) => misfits.row_mut(row).copy_from_slice(whitened),
                None => {
                    let completed: &DMatrix<f64> =
                        completed.get_or_insert_with(|| self.completed(runs, places));
                    let value = |slot: usize| self.values[slot] + self.sds[slot] * completed[(row, slot)];
                    misfits.row_mut(row).copy_from_slice(
                        &self.whiten(&(0..self.outputs.len()).map(value).collect::<Vec<_>>()),
                    );
                }
            }
        }
        misfits
    }

    /// Each output's standardised error, with those that are missing or outliers imputed.
    fn completed(&self, runs: &TrainingSet, places: &[usize]) -> DMatrix<f64> {
        let mut errors = DMatrix::from_fn(places.len(), self.outputs.len(), |row, slot| {
            let value = runs.outputs[places[row]][self.outputs[slot]];
            if self.bounds[slot].excludes(value) { f64::NAN } else { self.standardised(slot, value) }
        });
        let inputs = runs.inputs.select(places.iter().copied());
        if SharedProcess::impute(&SharedKernel::typical(Kernel::Matern52, 1, &inputs), &inputs, &mut errors)
            .is_err()
        {
            errors.apply(|error| *error = if error.is_nan() { 0.0 } else { *error });
        }
        errors
    }

    /// The squared distance between two runs' misfits, or a bound on it if one is incomplete.
    pub(super) fn squared_distance(&self, a: usize, b: usize) -> f64 {
        match (&self.whitened[a], &self.whitened[b]) {
            (Some(a), Some(b)) => a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum(),
            _ => self.chi_squares[a] + self.chi_squares[b],
        }
    }
}
