//! Diagnostics of a stage's model, in terms of the outputs.

use calibrant_common::Point;
use calibrant_common::study::KnownRun;
use calibrant_design::{Target, Verdict};
use calibrant_emulator::Validation;
use nalgebra::DMatrix;
use rayon::prelude::*;
use serde::Serialize;
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::Predictor;
use crate::domain::on_cube;
use crate::findings::{Named, Soundness};
use crate::likelihood::target;
use crate::model::transformed;

/// Joint diagnostics take n³, so they cover at most this many held-out runs.
const MOST_JOINT: usize = 2000;

/// What `validate --json` prints.
#[derive(Debug, Clone, Serialize)]
pub struct ValidationReport {
    pub method: ValidationMethod,
    pub outputs: Named<Diagnostics>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum ValidationMethod {
    LeaveOneOut,
    HeldOut,
}

/// How well one output was predicted, on its transformed scale.
#[derive(Debug, Clone, Serialize)]
pub struct Diagnostics {
    pub runs: usize,
    pub verdict: Soundness,
    /// The factor on the sd that these errors call for.
    pub widening: f64,
    pub rmse: f64,
    pub standardised_mse: f64,
    pub coverage: f64,
    pub nlpd: f64,
    pub dawid: f64,
    pub mahalanobis: f64,
    pub mahalanobis_expected: usize,
    /// The chance of a larger distance.
    pub mahalanobis_tail: Option<f64>,
    /// `None` if the output is not observed.
    pub wrongly_ruled_out: Option<usize>,
    pub outputs: Vec<f64>,
    pub means: Vec<f64>,
    pub standardised_errors: Vec<f64>,
    pub pivoted_cholesky_errors: Vec<f64>,
}

impl Diagnostics {
    fn new(validation: Validation, covariance: &DMatrix<f64>, target: Option<Target>) -> Self {
        let joint = validation.jointly(covariance);
        let verdict = Verdict::of(&validation, target);
        let distance =
            ChiSquared::new(joint.pivoted.len() as f64).ok().filter(|_| joint.mahalanobis.is_finite());
        Self {
            runs: validation.outputs.len(),
            verdict: verdict.into(),
            widening: verdict.widening().sqrt(),
            rmse: validation.rmse(),
            standardised_mse: validation.standardised_mse(),
            coverage: validation.coverage(),
            nlpd: validation.nlpd(),
            dawid: joint.dawid,
            mahalanobis: joint.mahalanobis,
            mahalanobis_expected: joint.pivoted.len(),
            mahalanobis_tail: distance.map(|distance| distance.sf(joint.mahalanobis)),
            wrongly_ruled_out: target.map(|target| Verdict::wrongly_ruled_out(&validation, target).len()),
            standardised_errors: validation.standardised_errors(),
            outputs: validation.outputs,
            means: validation.prediction.means,
            pivoted_cholesky_errors: joint.pivoted,
        }
    }
}

/// One output in each run, predicted from the other runs, with the variances as the stage used them.
pub struct LeaveOneOut {
    pub output: usize,
    pub validation: Validation,
    /// Whether it failed its stage's own check beyond repair.
    pub unsound: bool,
}

impl Predictor {
    /// Every output's diagnostics before any widening: on `held_out` runs, or else by leave-one-out.
    pub fn validate(&self, held_out: Option<&[KnownRun]>) -> ValidationReport {
        let study = self.study();
        let logged = study.logged_outputs();
        let diagnose = |output: usize| {
            let emulator = self.model.output(output)?;
            let (validation, covariance) = match held_out {
                None => (emulator.leave_one_out(), emulator.leave_one_out_covariance()),
                Some(runs) => {
                    let value = |run: &KnownRun| transformed(study, run.outputs[output], logged[output]);
                    let known = runs.iter().map(|run| (&run.point, value(run)));
                    let (points, values): (Vec<&Point>, Vec<f64>) =
                        known.filter(|(_, value)| !value.is_nan()).unzip();
                    let points = on_cube(&study.space, points);
                    let some = points.select(0..points.len().min(MOST_JOINT));
                    (emulator.validate(&points, values), emulator.validation_covariance(&some))
                }
            };
            Some((
                study.outputs[output].clone(),
                Diagnostics::new(validation, &covariance, target(study, output)),
            ))
        };
        let outputs: Vec<_> = (0..study.outputs.len()).into_par_iter().filter_map(diagnose).collect();
        let method =
            if held_out.is_some() { ValidationMethod::HeldOut } else { ValidationMethod::LeaveOneOut };
        ValidationReport { method, outputs: outputs.into_iter().collect() }
    }

    /// Of at most `most` of the goal's outputs, taken evenly; the least accurate first.
    pub fn leave_one_out(&self, most: usize) -> Vec<LeaveOneOut> {
        let check = |&output: &usize| {
            let emulator = self.model.output(output)?;
            let mut validation = emulator.leave_one_out();
            validation.prediction.variances.iter_mut().for_each(|variance| *variance *= emulator.widening());
            Some(LeaveOneOut { output, validation, unsound: emulator.verdict() == Verdict::Unsound })
        };
        let some = self.outputs().par_iter().step_by(self.outputs().len().div_ceil(most).max(1));
        let mut checked: Vec<LeaveOneOut> = some.filter_map(check).collect();
        let error = |one: &LeaveOneOut| one.validation.standardised_mse().max(0.0);
        checked.sort_by(|a, b| error(b).total_cmp(&error(a)));
        checked
    }

    /// Its errors, made independent by pivoted Cholesky.
    pub fn pivoted_errors(&self, checked: &LeaveOneOut) -> Vec<f64> {
        let covariance =
            self.model.output(checked.output).map(|one| one.widening() * one.leave_one_out_covariance());
        covariance.map(|covariance| checked.validation.jointly(&covariance).pivoted).unwrap_or_default()
    }
}
