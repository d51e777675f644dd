use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

use super::sites::log_variance_correction;
use super::*;
use crate::testing::{assert_close, uniform};
use crate::{Kernel, Mean, Recipe};

fn read<T: serde::de::DeserializeOwned>(value: &Value) -> T {
    serde_json::from_value(value.clone()).unwrap()
}

#[test]
fn likelihood_information_and_corrections_match_the_reference() {
    let all: Value = serde_json::from_str(include_str!("../../../tests/data/reference.json")).unwrap();
    let block = &all["replicates"];
    let sites = Sites {
        points: Points::from_rows(2, read::<Vec<Vec<f64>>>(&block["x"])),
        counts: read(&block["counts"]),
        means: read(&block["sample_means"]),
        variances: read(&block["sample_variances"]),
    };
    let given: Vec<f64> = read(&block["hyperparameters"]);
    let covariance = Covariance::new(Kernel::Matern52, vec![given[0].exp(); 2], given[1].exp(), 0.0);
    let noise = Noise::log_linear(given[2], &given[3..]);
    // The reference has one length for both inputs.
    let tied = Matrix::from_fn(6, 5, |row, column| f64::from(row.saturating_sub(1) == column));
    let information =
        tied.tr_mul(&fisher_information(&covariance, &noise, &sites.points, &sites.counts).unwrap()) * tied;
    assert_close(information.as_slice(), &read::<Vec<Vec<f64>>>(&block["fisher_information"]).concat(), 1e-7);
    assert_close(&[information.determinant().ln()], &[read(&block["fisher_log_determinant"])], 1e-7);
    let prior = Prior::new(Mean::zero(), covariance).with_noise(noise);
    assert_close(&[sites.log_likelihood(&prior).unwrap()], &[read(&block["joint_log_likelihood"])], 1e-11);
    for case in block["log_variance_correction"].as_array().unwrap() {
        let (add, variance) = log_variance_correction(read(&case["n"]));
        assert_close(&[add, variance], &[read(&case["add"]), read(&case["variance"])], 1e-11);
    }
}

#[test]
fn sites_predict_as_all_their_runs_would() {
    let random = &mut ChaCha8Rng::seed_from_u64(2);
    let inputs = uniform(random, 2, 6).select([0, 1, 1, 2, 3, 1, 4, 5, 5, 0]);
    let outputs: Vec<f64> = (0..10).map(|_| random.random()).collect();
    let noise = Noise::log_linear(-2.0, &[1.0, -1.0]);
    let prior =
        Prior::new(Mean::polynomial(&[], 0), Covariance::new(Kernel::Matern52, vec![0.4; 2], 1.0, 0.0));
    let reduced =
        Process::condition_robustly(prior.clone().with_noise(noise.clone()), &inputs, &outputs).unwrap();
    let whole =
        Process::condition_with_noise(prior, inputs.clone(), outputs, noise.variances(&inputs)).unwrap();
    let at = uniform(random, 2, 5);
    assert_eq!(reduced.inputs().len(), 6);
    assert_close(&reduced.predict(&at).means, &whole.predict(&at).means, 1e-10);
    assert_close(&reduced.predict(&at).variances, &whole.predict(&at).variances, 1e-10);
}

fn noisy_fit(model: NoiseModel, replicates: fn(usize) -> usize, sd: fn(f64) -> f64) -> Process {
    let random = &mut ChaCha8Rng::seed_from_u64(5);
    let inputs = uniform(random, 1, 200).select((0..200).flat_map(|site| vec![site; replicates(site)]));
    let mut normal = || (0..12).map(|_| random.random::<f64>()).sum::<f64>() - 6.0;
    let outputs: Vec<f64> = inputs.iter().map(|x| (5.0 * x[0]).sin() + sd(x[0]) * normal()).collect();
    Recipe { noise: Some(model), ..Recipe::default() }.fit(&inputs, &outputs, None).unwrap()
}

#[test]
fn every_model_finds_rising_noise_from_single_and_mixed_runs_and_survives_storage() {
    let at = Points::from_rows(1, [[0.15], [0.85]]);
    for model in [NoiseModel::Linear, NoiseModel::Latent, NoiseModel::Coupled] {
        for replicates in [|_| 1, |site| 1 + site % 3] {
            let process = noisy_fit(model, replicates, |x| 0.05 * (3.0 * x).exp());
            let stored: Prior =
                serde_json::from_str(&serde_json::to_string(process.prior()).unwrap()).unwrap();
            let noise = stored.noise.unwrap();
            assert_eq!((noise.model(), noise.variances(&at)), (model, process.predict(&at).noise));
            for (variance, x) in noise.variances(&at).iter().zip(at.iter()) {
                let ratio = variance.sqrt() / (0.05 * (3.0 * x[0]).exp());
                assert!((0.7..1.4).contains(&ratio), "{model:?}: {ratio}");
            }
        }
    }
}

#[test]
fn the_default_takes_no_more_model_than_the_noise_needs() {
    let chosen = |sd| noisy_fit(NoiseModel::Automatic, |_| 3, sd).prior().noise.as_ref().unwrap().model();
    assert_eq!(chosen(|_| 0.3), NoiseModel::Constant);
    assert!(matches!(chosen(|x| 0.2 * (6.0 * x).sin().exp()), NoiseModel::Latent | NoiseModel::Coupled));
    assert!(
        noisy_fit(NoiseModel::Automatic, |_| 2, |_| 0.0).predict(&Points::from_rows(1, [[0.5]])).noise[0]
            < 1e-8
    );
}
