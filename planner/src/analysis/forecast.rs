//! Forecasts: the outputs that were not observed, over samples of the parameters.
//!
//! Where a forecast shares the observations' discrepancy, each sample's forecast is adjusted by its
//! residuals (Bayes linear): E += cᵀV⁻¹(y − μ) and Var −= cᵀV⁻¹c.

use calibrant_common::{Point, Study};
use calibrant_emulator::{Points, Prediction};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use statrs::function::erf::erfc;

use crate::Fallible;
use crate::decision::Context;
use crate::domain::on_cube;
use crate::findings::{Conclusion, Forecast, Named};
use crate::likelihood::{error_covariance, observations, unobserved};
use crate::model::{Model, TrainingSet, in_own_units};

/// So many place a forecast's 5% and 95% points to a few hundredths of its range.
const MOST_SAMPLES: usize = 1000;
const MOST_NAMED: usize = 5;

/// Adds the forecast over the conclusion's samples, if the study has outputs that it does not observe.
pub(crate) fn add_forecast(context: &Context, model: &Model, conclusion: &mut Conclusion) {
    let outputs = unobserved(context.study);
    if outputs.is_empty() || conclusion.samples.is_empty() {
        return;
    }
    match forecast(model, &outputs, &conclusion.samples) {
        Ok(forecast) => {
            conclusion.findings.forecast = forecast;
            let warnings =
                outputs.iter().filter_map(|&output| often_missing(context.study, &context.runs, output));
            conclusion.warnings.extend(warnings.take(MOST_NAMED));
        }
        Err(error) => conclusion.warnings.push(format!("There is no forecast: {error}.")),
    }
}

/// The gaps between the observations and the model, at each sample.
struct ObservedResiduals {
    places: Vec<f64>,
    /// A row an observation, a column a sample.
    residuals: DMatrix<f64>,
    /// V⁻¹
    precision: DMatrix<f64>,
}

impl ObservedResiduals {
    fn new(model: &Model, samples: &Points) -> Fallible<Self> {
        let study = model.study();
        let predictions = model.predict(samples);
        let list = observations(study, model.outputs());
        let beside = |one: &Prediction| average(&one.variances) + study.observed_noise(average(&one.noise));
        let whole = error_covariance(study, model.outputs())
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

fn forecast(model: &Model, outputs: &[usize], samples: &[Point]) -> Fallible<Named<Forecast>> {
    let study = model.study();
    let logged = study.logged_outputs();
    let samples = on_cube(&study.space, samples.iter().step_by(samples.len().div_ceil(MOST_SAMPLES)));
    let shared =
        study.observations.discrepancy.filter(|_| study.forecasts.values().any(|one| one.x.is_some()));
    let observed = shared.map(|_| ObservedResiduals::new(model, &samples)).transpose()?;

    let describe = |(prediction, &output): (Option<Prediction>, &usize)| {
        let mut prediction = prediction?;
        let own = study.forecasts.get(&output).cloned().unwrap_or_default();
        let mut discrepancy = own.discrepancy_sd.powi(2);
        let mut adjustment = 0.0;
        if let (Some(shared), Some(observed), Some(x)) = (shared, &observed, own.x) {
            let covariances =
                DVector::from_vec(observed.places.iter().map(|place| shared.between(x, *place)).collect());
            let weights = &observed.precision * &covariances;
            let shifts = observed.residuals.tr_mul(&weights);
            prediction.means.iter_mut().zip(&shifts).for_each(|(mean, shift)| *mean += shift);
            discrepancy += (shared.between(x, x) - weights.dot(&covariances)).max(0.0);
            adjustment = shifts.mean();
        }
        let forecast = Forecast { adjustment, ..summarise(&prediction, discrepancy, logged[output]) };
        Some((study.outputs[output].clone(), forecast))
    };
    let each: Vec<_> =
        model.predict_outputs(outputs, &samples).into_par_iter().zip(outputs).filter_map(describe).collect();
    if each.is_empty() {
        return Err("an emulator needs at least 2 successful runs with usable outputs".into());
    }
    Ok(each.into_iter().collect())
}

/// A warning if over a tenth of the runs lack an output, so that its emulator can only guess there.
fn often_missing(study: &Study, runs: &TrainingSet, output: usize) -> Option<String> {
    let lacking = runs.outputs.iter().filter(|run| run[output].is_nan()).count();
    (10 * lacking > runs.len()).then(|| {
        format!(
            "`{}` has no usable value in {lacking} of {} runs, so do not rely on its forecast. If it can be \
             zero or less, remove its `transform`.",
            study.outputs[output],
            runs.len()
        )
    })
}

fn average(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The forecast is a mixture of normal distributions, one for each sample.
fn summarise(prediction: &Prediction, discrepancy: f64, logged: bool) -> Forecast {
    let Prediction { means, variances, noise, .. } = prediction;
    let parts =
        [DVector::from_column_slice(means).variance(), average(variances), average(noise), discrepancy];
    let centre = average(means);
    let total = parts.iter().sum::<f64>().max(f64::MIN_POSITIVE);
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
    let (means, sds): (Vec<f64>, Vec<f64>) =
        mixture.iter().map(|&(mean, variance)| in_own_units(mean, variance, logged)).unzip();
    let within = sds.iter().map(|sd| sd * sd).sum::<f64>() / sds.len() as f64;
    let [parameters_share, emulator_share, noise_share, discrepancy_share] = parts.map(|part| part / total);
    Forecast {
        mean: average(&means),
        sd: (DVector::from_vec(means).variance() + within).sqrt(),
        q05: quantile(0.05),
        q50: quantile(0.5),
        q95: quantile(0.95),
        parameters_share,
        emulator_share,
        noise_share,
        discrepancy_share,
        adjustment: 0.0,
    }
}
