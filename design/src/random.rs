use calibrant_emulator::Points;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::{ChiSquared, StandardNormal};

/// A reproducible stream of random numbers.
#[derive(Debug, Clone)]
pub struct Random(ChaCha8Rng);

impl Random {
    /// One of the independent streams of `seed`.
    pub fn new(seed: u64, stream: u64) -> Self {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(stream);
        Self(generator)
    }

    /// Uniform on [0, 1).
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }

    /// Standard normal.
    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    pub(crate) fn chi_square(&mut self, freedom: usize) -> f64 {
        ChiSquared::new(freedom as f64).map_or(0.0, |distribution| self.0.sample(distribution))
    }

    /// Uniform points in the unit cube.
    pub fn points(&mut self, dimension: usize, count: usize) -> Points {
        Points::from_rows(dimension, (0..count).map(|_| self.point(dimension)))
    }

    pub(crate) fn point(&mut self, dimension: usize) -> Vec<f64> {
        (0..dimension).map(|_| self.uniform()).collect()
    }

    #[doc(hidden)]
    pub fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    /// `count` indices in proportion to the exponentials of `logs`, in rising order.
    #[doc(hidden)]
    pub fn resample_logs(&mut self, logs: &[f64], count: usize) -> Vec<usize> {
        self.resample(&crate::logs::normalised(logs, 1.0), count)
    }

    #[doc(hidden)]
    pub fn permutation(&mut self, size: usize) -> Vec<usize> {
        let mut order: Vec<usize> = (0..size).collect();
        order.shuffle(&mut self.0);
        order
    }

    /// `count` indices in proportion to `weights`, by systematic resampling, in rising order.
    pub(crate) fn resample(&mut self, weights: &[f64], count: usize) -> Vec<usize> {
        let step = weights.iter().sum::<f64>() / count as f64;
        let mut next = self.uniform() * step;
        let mut chosen = Vec::with_capacity(count);
        let mut reached = 0.0;
        for (index, weight) in weights.iter().enumerate() {
            reached += weight;
            while next < reached && chosen.len() < count {
                chosen.push(index);
                next += step;
            }
        }
        // Rounding can leave the last mark just past the end.
        chosen.resize(count, chosen.last().copied().unwrap_or(0));
        chosen
    }
}
