//! Each output's own emulator, for the questions that are about one output at a time.

use calibrant_common::study::KnownRun;
use calibrant_common::{Parameter, Point, Study};
use calibrant_design::{Index, Random, Verdict, sobol_indices};
use calibrant_emulator::{Points, Process};
use nalgebra::DMatrix;
use rayon::prelude::*;
use serde_json::{Value, json};
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::data::{Data, transformed};
use super::description::verdict_name;
use super::domain::StudyDomain;
use super::layout::target;
use super::model::Model;
use super::predictor::{not_yet, output_model};
use crate::{Error, StudyRecord};

/// Joint diagnostics take n³, so they cover at most this many held-out runs.
const MOST_JOINT: usize = 2000;

pub struct Scrutiny {
    record: StudyRecord,
    model: Model,
}

impl Scrutiny {
    pub fn new(record: &StudyRecord) -> Result<Self, Error> {
        let record = &*super::with_estimated_errors(record);
        let all = (0..record.study.outputs.len()).collect();
        let model = output_model(record, &Data::of(record), all).map_err(not_yet(record))?;
        Ok(Self { record: record.clone(), model })
    }

    fn study(&self) -> &Study {
        &self.record.study
    }

    fn units<'a>(&self, points: impl IntoIterator<Item = &'a Point>) -> Points {
        let space = &self.study().space;
        Points::from_rows(space.dimension(), points.into_iter().map(|point| space.to_unit(point)))
    }

    /// An output's emulator and the factor on its variance.
    fn emulator(&self, output: usize) -> Option<(&Process, f64)> {
        let emulator = self.model.layout.outputs.iter().position(|other| *other == output)?;
        Some((&self.model.processes[emulator], self.model.widening(emulator)))
    }

    /// The share of the prior variance that the runs have removed; NaN if the output has no emulator.
    pub fn resolution(&self, output: usize, points: &[Point]) -> Vec<f64> {
        self.emulator(output)
            .map_or(vec![f64::NAN; points.len()], |(process, _)| process.resolution(&self.units(points)))
    }

    /// The output's own implausibility; NaN if it has no emulator or no observation.
    pub fn implausibility(&self, output: usize, points: &[Point]) -> Vec<f64> {
        let Some(((process, widening), target)) = self.emulator(output).zip(target(self.study(), output))
        else {
            return vec![f64::NAN; points.len()];
        };
        let prediction = process.predict(&self.units(points));
        let noise = |point: usize| self.study().observed_noise(prediction.noise[point]);
        (0..points.len())
            .map(|point| {
                target.implausibility(
                    prediction.means[point],
                    widening * prediction.variances[point] + noise(point),
                )
            })
            .collect()
    }

    /// The adjusted covariance among the points, on the output's transformed scale: a list a point.
    pub fn covariance(&self, output: usize, points: &[Point]) -> Vec<Vec<f64>> {
        let covariance = self
            .emulator(output)
            .map(|(process, widening)| widening * process.joint_covariance(&self.units(points)));
        columns(&covariance.unwrap_or(DMatrix::from_element(points.len(), points.len(), f64::NAN)))
    }

    /// Joint draws of the output at the points, in its own units: a list a draw.
    pub fn realisations(&self, output: usize, points: &[Point], count: usize) -> Vec<Vec<f64>> {
        let Some((process, widening)) = self.emulator(output) else {
            return vec![vec![f64::NAN; points.len()]; count];
        };
        let mut random = Random::new(self.study().seed, u64::MAX - output as u64);
        let draws = process.realisations(&self.units(points), count, || widening.sqrt() * random.normal());
        columns(&if self.study().logged_outputs()[output] { draws.map(f64::exp) } else { draws })
    }

    /// For each parameter: its Sobol indices, and its relevance, which is its share of Σ 1/length².
    pub fn sensitivity(&self, output: usize) -> Option<Value> {
        let (process, _) = self.emulator(output)?;
        let (study, covariance) = (self.study(), &process.prior().covariance);
        let indices = sobol_indices(
            process,
            &StudyDomain::new(&self.record, None),
            &mut Random::new(study.seed, output as u64),
        )
        .ok()?;
        let all: f64 = covariance.lengths.iter().map(|length| length.powi(-2)).sum();
        let describe = |(input, (parameter, [first, total])): (usize, (&Parameter, [Index; 2]))| {
            let length = covariance
                .active
                .iter()
                .position(|active| *active == input)
                .map(|slot| covariance.lengths[slot]);
            let found = json!({
                "first": first.estimate, "first_q05": first.interval.0, "first_q95": first.interval.1,
                "total": total.estimate, "total_q05": total.interval.0, "total_q95": total.interval.1,
                "length": length.map(|length| length * parameter.extent().1),
                "relevance": length.map_or(0.0, |length| length.powi(-2) / all),
            });
            (parameter.name.clone(), found)
        };
        Some(Value::Object(study.space.0.iter().zip(indices).enumerate().map(describe).collect()))
    }

    /// The diagnostics of every emulator as it was fitted, before any widening: on `held_out` runs,
    /// or else by leave-one-out.
    pub fn validate(&self, held_out: Option<&[KnownRun]>) -> Value {
        let study = self.study();
        let logged = study.logged_outputs();
        let diagnose = |(process, &output): (&Process, &usize)| {
            let (validation, covariance) = match held_out {
                None => (process.leave_one_out(), process.leave_one_out_covariance()),
                Some(runs) => {
                    let known = runs
                        .iter()
                        .map(|run| (&run.point, transformed(study, run.outputs[output], logged[output])));
                    let (points, outputs): (Vec<&Point>, Vec<f64>) =
                        known.filter(|(_, value)| !value.is_nan()).unzip();
                    let some = self.units(points.iter().copied().take(MOST_JOINT));
                    let covariance = process.joint_covariance(&some)
                        + DMatrix::from_diagonal(&process.predict(&some).noise.into());
                    (process.validate(&self.units(points), outputs), covariance)
                }
            };
            let (joint, target) = (validation.jointly(&covariance), target(study, output));
            let verdict = Verdict::of(&validation, target);
            let diagnostics = json!({
                "runs": validation.outputs.len(),
                "verdict": verdict_name(verdict),
                "widening": verdict.widening().sqrt(),
                "rmse": validation.rmse(),
                "standardised_mse": validation.standardised_mse(),
                "coverage": validation.coverage(),
                "nlpd": validation.nlpd(),
                "dawid": joint.dawid,
                "mahalanobis": joint.mahalanobis,
                "mahalanobis_expected": joint.pivoted.len(),
                "mahalanobis_tail": ChiSquared::new(joint.pivoted.len() as f64).ok().filter(|_| joint.mahalanobis.is_finite()).map(|distance| distance.sf(joint.mahalanobis)),
                "wrongly_ruled_out": target.map(|target| Verdict::wrongly_ruled_out(&validation, target).len()),
                "outputs": validation.outputs,
                "means": validation.prediction.means,
                "standardised_errors": validation.standardised_errors(),
                "pivoted_cholesky_errors": joint.pivoted,
            });
            (study.outputs[output].clone(), diagnostics)
        };
        let outputs: Vec<(String, Value)> =
            self.model.processes.par_iter().zip(&self.model.layout.outputs).map(diagnose).collect();
        json!({ "method": if held_out.is_some() { "held-out" } else { "leave-one-out" }, "outputs": Value::Object(outputs.into_iter().collect()) })
    }
}

fn columns(matrix: &DMatrix<f64>) -> Vec<Vec<f64>> {
    matrix.column_iter().map(|column| column.iter().copied().collect()).collect()
}
