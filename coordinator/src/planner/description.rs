//! Pieces of `summary.json` that several goals share.

use calibrant_common::{Point, Space, Study};
use calibrant_design::Verdict;
use calibrant_emulator::Process;
use serde_json::{Map, Value, json};

/// Each parameter's mean, sd and quantiles among `samples`.
pub(super) fn marginals(space: &Space, samples: &[Point]) -> Map<String, Value> {
    let marginal = |(index, name): (usize, &str)| {
        let mut values: Vec<f64> = samples.iter().map(|sample| sample.0[index]).collect();
        values.sort_by(f64::total_cmp);
        let count = values.len() as f64;
        let mean = values.iter().sum::<f64>() / count;
        let sd = (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt();
        let quantile = |share: f64| values.get((share * count) as usize).copied();
        (
            name.to_owned(),
            json!({ "mean": mean, "sd": sd, "q05": quantile(0.05), "q50": quantile(0.5), "q95": quantile(0.95) }),
        )
    };
    space.names().enumerate().map(marginal).collect()
}

/// A point of the unit cube, by name and in the parameters' own units.
pub(super) fn named(space: &Space, unit: &[f64]) -> Map<String, Value> {
    space.names().map(str::to_owned).zip(space.point_at(unit).0.into_iter().map(Value::from)).collect()
}

pub(super) fn verdict_name(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Sound => "sound",
        Verdict::Widened(_) => "widened",
        _ => "unsound",
    }
}

/// An emulator's structure in the study file's terms, and its accuracy by leave-one-out.
pub(super) fn describe(study: &Study, process: &Process, verdict: Verdict, widening: f64) -> Value {
    let (prior, parameters, validation) = (process.prior(), &study.space.0, process.leave_one_out());
    let name = |input: &usize| parameters[*input].name.as_str();
    let term = |term: &Vec<usize>| {
        if term.is_empty() { "1".to_owned() } else { term.iter().map(name).collect::<Vec<_>>().join("*") }
    };
    let covariance = &prior.covariance;
    let lengths = covariance
        .active
        .iter()
        .zip(&covariance.lengths)
        .map(|(input, length)| (name(input).to_owned(), (length * parameters[*input].extent().1).into()));
    let is_active = |input: &usize| {
        covariance.active.contains(input) || prior.mean.terms().iter().any(|term| term.contains(input))
    };
    let mut description = json!({
        "verdict": verdict_name(verdict),
        "widening": widening.sqrt(),
        "rmse": validation.rmse(),
        "standardised_mse": validation.standardised_mse(),
        "coverage": validation.coverage(),
        "active": (0..parameters.len()).filter(is_active).map(|input| name(&input)).collect::<Vec<_>>(),
        "terms": prior.mean.terms().iter().map(term).collect::<Vec<_>>(),
        "kernel": covariance.kernel.to_string(),
        "lengths": lengths.collect::<Map<String, Value>>(),
        "variance": covariance.variance,
        "nugget": covariance.nugget,
    });
    if let Some(noise) = &prior.noise {
        description["noise"] = format!("{:?}", noise.model()).to_lowercase().into();
        description["sites"] = process.inputs().len().into();
    }
    description
}

/// The mean and sd of an output; log-normal if it was emulated on the log scale.
pub(super) fn in_own_units((mean, variance): (f64, f64), logged: bool) -> (f64, f64) {
    if logged {
        let expected = (mean + 0.5 * variance).exp();
        (expected, expected * variance.exp_m1().sqrt())
    } else {
        (mean, variance.sqrt())
    }
}
