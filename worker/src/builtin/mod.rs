//! The built-in test simulators.

mod epidemics;
mod functions;
mod optical;
mod reactions;

use std::time::Duration;

use calibrant_common::Builtin;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// The outputs at `x`, both in the order that [`Builtin`] lists them.
pub fn evaluate(builtin: Builtin, x: &[f64], seed: u64) -> Vec<f64> {
    let random = &mut ChaCha8Rng::seed_from_u64(seed);
    match builtin {
        Builtin::Banana => vec![x[0], x[1] + 0.03 * x[0] * x[0]],
        Builtin::Bimodal => vec![x[1] - x[0] * x[0], x[1] - x[0]],
        Builtin::Unimodal => vec![x[0] * x[0] + x[0] * x[1] + x[1] * x[1]],
        Builtin::Unidentifiable => x.to_vec(),
        Builtin::Quadratic3 | Builtin::Quadratic6 | Builtin::Quadratic10 => {
            let total: f64 = x.iter().sum();
            x.iter().map(|x| 0.5 * x * (x + total)).collect()
        }
        Builtin::Calcium48 => optical::cross_sections(x[0], x[1], x[2]),
        Builtin::Influenza => epidemics::influenza(x[0], x[1], x[2]),
        Builtin::Sirs => epidemics::sirs(x[0], x[1], x[2]),
        Builtin::Seirs => epidemics::seirs(std::array::from_fn(|index| x[index])),
        Builtin::YuanWahba => vec![functions::yuan_wahba(x[0], random)],
        Builtin::Morris => vec![functions::morris(x)],
        Builtin::Ishigami => vec![functions::ishigami(x)],
        Builtin::Dimerisation => reactions::dimerisation(x[0], x[1], random),
        Builtin::Autoregulation => reactions::autoregulation(x[0], x[1], random),
        Builtin::TwoPeaks => vec![functions::two_peaks(x)],
        Builtin::Branin => vec![functions::branin(x)],
        Builtin::Hartmann6 => vec![functions::hartmann6(x)],
        Builtin::Sines => (0..5).map(|place| (2.5 * f64::from(place) * x[0]).sin()).collect(),
        Builtin::Decay => (1..=24).map(|time| x[0] * (-x[1] * f64::from(time)).exp()).collect(),
    }
}

/// A log-normal time with this median, and an sd of 0.5 on the log scale.
pub(crate) fn delay(median: Duration, seed: u64) -> Duration {
    let normal: f64 = ChaCha8Rng::seed_from_u64(!seed).sample(rand_distr::StandardNormal);
    median.mul_f64((0.5 * normal).exp())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_optical_model_is_within_a_thousandth_of_frescox() {
        let mut table =
            csv::Reader::from_reader(&include_bytes!("../../../tests/data/calcium48-frescox.csv")[..]);
        let names = [Builtin::Calcium48.parameters(), Builtin::Calcium48.outputs()].concat();
        assert_eq!(table.headers().unwrap(), names.as_slice());
        let rows: Vec<Vec<f64>> = table.deserialize().map(Result::unwrap).collect();
        assert_eq!(rows.len(), 4);
        for row in rows {
            for (ours, theirs) in evaluate(Builtin::Calcium48, &row[..3], 0).iter().zip(&row[3..]) {
                assert!((ours / theirs - 1.0).abs() < 1e-3, "{ours} is not {theirs}");
            }
        }
    }

    #[test]
    fn the_other_simulators_match_their_definitions_in_numpy() {
        let cases: Vec<(Builtin, Vec<f64>, Vec<f64>)> =
            serde_json::from_str(include_str!("../../../tests/data/simulators.json")).unwrap();
        assert_eq!(cases.len(), 10);
        for (builtin, inputs, expected) in cases {
            let outputs = evaluate(builtin, &inputs, 0);
            assert_eq!((inputs.len(), outputs.len()), (builtin.parameters().len(), builtin.outputs().len()));
            assert_eq!(outputs.len(), expected.len());
            assert!(outputs.iter().zip(expected).all(|(a, b)| (a / b - 1.0).abs() < 1e-10), "{builtin:?}");
        }
    }
}
