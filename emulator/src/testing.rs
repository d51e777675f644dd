//! Seeded cases for the property tests.

use nalgebra::DMatrix;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{Covariance, Kernel, Mean, Points, Prior, Process};

pub(crate) const KERNELS: [Kernel; 6] = [
    Kernel::SquaredExponential,
    Kernel::Matern52,
    Kernel::Matern32,
    Kernel::Exponential,
    Kernel::SeparableMatern32,
    Kernel::RationalQuadratic { alpha: 1.5 },
];

pub(crate) struct Case {
    pub(crate) prior: Prior,
    pub(crate) inputs: Points,
    pub(crate) outputs: Vec<f64>,
    rng: ChaCha8Rng,
}

pub(crate) fn uniform(rng: &mut ChaCha8Rng, dimension: usize, count: usize) -> Points {
    Points::from_rows(
        dimension,
        (0..count).map(|_| (0..dimension).map(|_| rng.random()).collect::<Vec<f64>>()),
    )
}

impl Case {
    pub(crate) fn new(seed: u64, kernel: Kernel) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (dimension, runs) = (rng.random_range(1..5), rng.random_range(10..50));
        let inputs = uniform(&mut rng, dimension, runs);
        let outputs = inputs.iter().map(|x| (4.0 * x[0]).sin() + x.iter().sum::<f64>().powi(2)).collect();
        let lengths = (0..dimension).map(|_| rng.random_range(0.2..1.5)).collect();
        let covariance = Covariance::new(kernel, lengths, rng.random_range(0.5..2.0), 1e-3);
        let linear = Mean::polynomial(&[0], 1);
        let mean = match rng.random_range(0..3) {
            0 => Mean::zero(),
            1 => linear,
            _ => {
                let spread = DMatrix::from_row_slice(2, 2, &[1.0, 0.3, 0.3, 2.0]);
                linear.with_belief(vec![0.5, 1.0], spread, vec![(1.0, 3.0); dimension]).unwrap()
            }
        };
        Self { prior: Prior::new(mean, covariance), inputs, outputs, rng }
    }

    pub(crate) fn points(&mut self, count: usize) -> Points {
        uniform(&mut self.rng, self.inputs.dimension(), count)
    }

    pub(crate) fn process(&self) -> Process {
        Process::condition(self.prior.clone(), self.inputs.clone(), self.outputs.clone()).unwrap()
    }
}

#[track_caller]
pub(crate) fn assert_close(actual: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(actual.len(), expected.len());
    for (a, e) in actual.iter().zip(expected) {
        assert!((a - e).abs() <= tolerance * (1.0 + e.abs()), "{actual:?} is not {expected:?}");
    }
}
