//! `[errors] estimate`: errors that are learnt as a calibration goes, and held fixed in between.
//!
//! The rest of the planner sees a study in which the present estimates are written out.

use std::borrow::Cow;
use std::sync::Arc;

use calibrant_common::Study;
use calibrant_common::study::{Discrepancy, Estimate, Goal};
use calibrant_design::{Domain, ErrorSizes, Random, Residuals};
use calibrant_emulator::{Points, Prediction};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::{error_covariance, measurements, observations, observed};
use crate::decision::{Memory, StageState};
use crate::domain::StudyDomain;
use crate::findings::ErrorEstimates;
use crate::model::{Fit, Model, Purpose, Refit, TrainingSet};
use crate::{Fallible, StudyRecord};

/// The search for the best fit scatters so many points about the best so far, ever closer.
const CLOUD: usize = 300;
const REACHES: [f64; 5] = [0.3, 0.1, 0.03, 0.01, 0.003];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct EstimatedErrors {
    sizes: ErrorSizes,
    /// The successful runs that it rests on.
    runs: usize,
    /// Of the observed outputs' own emulators, which do not depend on the errors.
    fit: Fit,
}

impl EstimatedErrors {
    pub(crate) fn sizes(&self) -> ErrorSizes {
        self.sizes
    }

    pub(crate) fn describe(&self) -> ErrorEstimates {
        let discrepancy = discrepancy(self.sizes);
        ErrorEstimates {
            noise_sd: self.sizes.noise.sqrt(),
            discrepancy_sd: discrepancy.map(|discrepancy| discrepancy.sd),
            discrepancy_length: discrepancy.map(|discrepancy| discrepancy.length),
        }
    }
}

fn discrepancy(sizes: ErrorSizes) -> Option<Discrepancy> {
    (sizes.discrepancy > 0.0)
        .then(|| Discrepancy { sd: sizes.discrepancy.sqrt(), length: sizes.rate.recip() })
}

/// Until there is an estimate, the errors are as wide as the observations' own spread.
pub(crate) fn written_out(study: &Study, sizes: Option<ErrorSizes>) -> Study {
    let values = DVector::from_vec(study.observations.list.iter().map(|one| one.value).collect());
    let wide = values.variance().max(1e-6 * values.amax().powi(2)).max(1e-60);
    let mut study = study.clone();
    study.observations.add_errors(sizes.map_or(wide, |sizes| sizes.noise), sizes.and_then(discrepancy));
    study.observations.estimate = None;
    study
}

fn with_errors<'a>(record: &'a StudyRecord, estimated: Option<&EstimatedErrors>) -> Cow<'a, StudyRecord> {
    let study = Arc::new(written_out(&record.study, estimated.map(|estimated| estimated.sizes)));
    Cow::Owned(StudyRecord { study, ..record.clone() })
}

/// The record with the errors that its last calibration estimated, or else with new estimates.
pub fn with_estimated_errors(record: &StudyRecord) -> Cow<'_, StudyRecord> {
    if record.study.observations.estimate.is_none() {
        return Cow::Borrowed(record);
    }
    let stored = (0..record.stages.len()).rev().find_map(|stage| Memory::of(record, stage).errors);
    let anew = || estimate(record, &Arc::new(TrainingSet::of(record)), None).ok();
    with_errors(record, stored.or_else(anew).as_ref())
}

impl StageState {
    /// The record with the present estimates, which are renewed when the runs have grown by an eighth
    /// and whenever the stage may end.
    pub(crate) fn with_errors<'a>(&mut self, record: &'a StudyRecord, may_end: bool) -> Cow<'a, StudyRecord> {
        if record.study.observations.estimate.is_none() {
            return Cow::Borrowed(record);
        } else if record.study.stages[self.stage].goal != Goal::Calibrate {
            return with_errors(record, None);
        }
        let runs = Arc::new(TrainingSet::of(record));
        let before = self.memory.errors.as_ref();
        let patience = |runs: usize| if may_end { 1 } else { (runs / 8).max(1) };
        if runs.len() >= before.map_or(3, |before| before.runs + patience(before.runs))
            && let Ok(estimated) = estimate(record, &runs, before)
        {
            self.memory.errors = Some(estimated);
            let checked_fit = self.memory.checks.as_mut().and_then(|checks| checks.fit.as_mut());
            self.memory.fit.iter_mut().chain(checked_fit).for_each(Fit::outdate);
        }
        with_errors(record, self.memory.errors.as_ref())
    }
}

/// Maximises the likelihood over the parameters and the errors in turn.
fn estimate(
    record: &StudyRecord,
    runs: &Arc<TrainingSet>,
    before: Option<&EstimatedErrors>,
) -> Fallible<EstimatedErrors> {
    let study = &*record.study;
    let domain = StudyDomain::new(record, None);
    let mut sizes = before.map(|before| before.sizes);
    let model = Model::update(
        None,
        before.map(|before| &before.fit),
        &Arc::new(written_out(study, sizes)),
        runs,
        &Purpose::Outputs(observed(study)),
        Refit::Now,
    )?;
    let outputs = model.outputs();
    let random = &mut Random::new(study.seed, !(runs.len() as u64));
    let list = observations(study, outputs);
    let places: Option<Vec<f64>> = list.iter().map(|one| one.x).collect();
    let places = places.filter(|_| study.observations.estimate == Some(Estimate::Discrepancy));
    let slight = 1e-10 * outputs.iter().map(|&output| runs.variance(output)).sum::<f64>() + 1e-100;

    let mut points = runs.inputs.select(runs.len().saturating_sub(2000)..runs.len());
    for reach in REACHES {
        let errors = measurements(&written_out(study, sizes), outputs)?;
        let predictions = model.predict(&points);
        let at = |point: usize, part: fn(&Prediction) -> &Vec<f64>| -> Vec<f64> {
            predictions.iter().map(|output| part(output)[point]).collect()
        };
        let log_prior = domain.log_prior(&points);
        let fit =
            |point: usize| (point, errors.log_likelihood(&at(point, |one| &one.means)) + log_prior[point]);
        let (best, _) =
            (0..points.len()).map(fit).max_by(|a, b| a.1.total_cmp(&b.1)).ok_or("there are no runs")?;

        let residuals: Vec<f64> =
            list.iter().zip(at(best, |one| &one.means)).map(|(one, mean)| one.value - mean).collect();
        let doubts = DVector::from_vec(at(best, |one| &one.variances));
        let noise = DVector::from_vec(at(best, |one| &one.noise)).map(|noise| study.observed_noise(noise));
        let known = error_covariance(study, outputs)
            + DMatrix::from_diagonal(&(&doubts + noise))
            + reach_of_parameters(&model, &points[best]);
        // A vague emulator explains any misfit, and the noise would collapse: it cannot be known to
        // be smaller than that doubt.
        let found = Residuals::new(&residuals, &known, places.as_deref())
            .and_then(|residuals| residuals.estimate(doubts.mean().max(slight)));
        sizes = Some(found.ok_or("the errors cannot be estimated")?);

        let mut cloud = Points::from_rows(points.dimension(), vec![&points[best]; CLOUD]);
        cloud.iter_mut().skip(1).flatten().for_each(|x| *x = (*x + reach * random.normal()).clamp(0.0, 1.0));
        points = domain.snapped(&cloud);
    }
    Ok(EstimatedErrors { sizes: sizes.unwrap_or_default(), runs: runs.len(), fit: model.fit() })
}

/// The covariance of the outputs as the parameters range over their box, linearised at `best`.
/// Allowing for it restricts the likelihood to what the parameters cannot absorb, without which
/// the errors come out too small.
fn reach_of_parameters(model: &Model, best: &[f64]) -> DMatrix<f64> {
    const STEP: f64 = 1e-3;
    let mut probes = Points::from_rows(best.len(), vec![best; best.len() + 1]);
    (0..best.len()).for_each(|input| probes[input + 1][input] += STEP);
    let outputs = model.predict(&probes);
    let slopes = DMatrix::from_fn(outputs.len(), best.len(), |output, input| {
        (outputs[output].means[input + 1] - outputs[output].means[0]) / STEP
    });
    &slopes * slopes.transpose() / 12.0
}
