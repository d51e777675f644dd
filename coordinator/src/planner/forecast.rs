//! Forecasts: the outputs that were not observed, over samples of the parameters.
//!
//! Where a forecast shares the observations' discrepancy, each sample's forecast is adjusted by its
//! residuals (Bayes linear): E += cᵀV⁻¹(y − μ) and Var −= cᵀV⁻¹c.

use calibrant_common::{Point, Study};
use calibrant_emulator::{Points, Prediction};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use serde_json::{Map, Value, json};
use statrs::function::erf::erfc;

use super::Fallible;
use super::data::Data;
use super::description::in_own_units;
use super::layout::{Subject, covariance, observations, observed};
use super::model::{Model, Refit};

const MOST_SAMPLES: usize = 1000;

/// The gaps between the observations and their emulators.
struct Past {
    places: Vec<f64>,
    /// A row an observation, a column a sample.
    residuals: DMatrix<f64>,
    /// V⁻¹
    precision: DMatrix<f64>,
}

impl Past {
    fn new(study: &Study, data: &Data, samples: &Points) -> Fallible<Self> {
        let model = Model::update(None, None, study, data, &Subject::Outputs(observed(study)), Refit::Now)?;
        let (outputs, predictions) = (&model.layout.outputs, model.predict(samples));
        let list = observations(study, outputs);
        let beside = |one: &Prediction| average(&one.variances) + study.observed_noise(average(&one.noise));
        let whole = covariance(study, outputs)
            + DMatrix::from_diagonal(&DVector::from_iterator(list.len(), predictions.iter().map(beside)));
        Ok(Self {
            places: list.iter().map(|one| one.x.unwrap_or(0.0)).collect(),
            residuals: DMatrix::from_fn(list.len(), samples.len(), |row, sample| {
                list[row].value - predictions[row].means[sample]
            }),
            precision: whole.cholesky().ok_or("the observations' covariance is singular")?.inverse(),
        })
    }
}

/// By output: the mean, sd and quantiles in its own units, the shares of the variance, and the adjustment.
pub(super) fn forecast(study: &Study, data: &Data, samples: &[Point]) -> Fallible<Map<String, Value>> {
    let (seen, logged) = (observed(study), study.logged_outputs());
    let outputs: Vec<usize> = (0..study.outputs.len()).filter(|output| !seen.contains(output)).collect();
    if outputs.is_empty() || samples.is_empty() {
        return Ok(Map::new());
    }
    let some = samples.iter().step_by(samples.len().div_ceil(MOST_SAMPLES));
    let samples = Points::from_rows(study.space.dimension(), some.map(|sample| study.space.to_unit(sample)));
    let model = Model::update(None, None, study, data, &Subject::Outputs(outputs), Refit::Now)?;
    let shared =
        study.observations.discrepancy.filter(|_| study.forecasts.values().any(|one| one.x.is_some()));
    let past = shared.map(|_| Past::new(study, data, &samples)).transpose()?;

    let describe = |(mut prediction, &output): (Prediction, &usize)| {
        let own = study.forecasts.get(&output).cloned().unwrap_or_default();
        let (mut discrepancy, mut adjustment) = (own.discrepancy_sd.powi(2), 0.0);
        if let (Some(shared), Some(past), Some(x)) = (shared, &past, own.x) {
            let covariances = DVector::from_iterator(
                past.places.len(),
                past.places.iter().map(|place| shared.between(x, *place)),
            );
            let weights = &past.precision * &covariances;
            let shifts = past.residuals.tr_mul(&weights);
            prediction.means.iter_mut().zip(&shifts).for_each(|(mean, shift)| *mean += shift);
            discrepancy += (shared.between(x, x) - weights.dot(&covariances)).max(0.0);
            adjustment = shifts.mean();
        }
        let mut found = summarise(&prediction, discrepancy, logged[output]);
        found["adjustment"] = adjustment.into();
        (study.outputs[output].clone(), found)
    };
    Ok(model
        .predict(&samples)
        .into_par_iter()
        .zip(&model.layout.outputs)
        .map(describe)
        .collect::<Vec<_>>()
        .into_iter()
        .collect())
}

/// Names the forecast outputs that many runs lack, where their emulators can only guess.
pub(super) fn warnings(study: &Study, data: &Data) -> Vec<String> {
    let seen = observed(study);
    let warn = |output: usize| {
        let lacking = data.outputs.iter().filter(|run| run[output].is_nan()).count();
        (10 * lacking > data.len()).then(|| format!("`{}` has no usable value in {lacking} of {} runs, so do not rely on its forecast. If it can be zero or less, remove its `transform`.", study.outputs[output], data.len()))
    };
    (0..study.outputs.len()).filter(|output| !seen.contains(output)).filter_map(warn).take(5).collect()
}

fn average(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The forecast is a mixture of normal distributions, one for each sample.
fn summarise(prediction: &Prediction, discrepancy: f64, logged: bool) -> Value {
    let Prediction { means, variances, noise, .. } = prediction;
    let parts =
        [DVector::from_column_slice(means).variance(), average(variances), average(noise), discrepancy];
    let (centre, total) = (average(means), parts.iter().sum::<f64>().max(f64::MIN_POSITIVE));
    let mixture: Vec<(f64, f64)> = (0..means.len())
        .map(|sample| (means[sample], variances[sample] + noise[sample] + discrepancy))
        .collect();
    let below = |value: f64| {
        let each = mixture
            .iter()
            .map(|(mean, variance)| 0.5 * erfc((mean - value) / (2.0 * variance).sqrt().max(1e-150)));
        each.sum::<f64>() / mixture.len() as f64
    };
    let quantile = |share: f64| {
        // By Chebyshev's inequality the quantiles lie within five sds.
        let value = (1..30).fold(centre, |value, step| {
            value + (5.0 * total.sqrt() * 0.5f64.powi(step)).copysign(share - below(value))
        });
        if logged { value.exp() } else { value }
    };
    let (means, sds): (Vec<f64>, Vec<f64>) = mixture.iter().map(|&one| in_own_units(one, logged)).unzip();
    let within = sds.iter().map(|sd| sd * sd).sum::<f64>() / sds.len() as f64;
    json!({
        "mean": average(&means),
        "sd": (DVector::from_vec(means.clone()).variance() + within).sqrt(),
        "q05": quantile(0.05),
        "q50": quantile(0.5),
        "q95": quantile(0.95),
        "parameters_share": parts[0] / total,
        "emulator_share": parts[1] / total,
        "noise_share": parts[2] / total,
        "discrepancy_share": parts[3] / total,
    })
}
