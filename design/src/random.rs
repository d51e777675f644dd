use calibrant_emulator::Points;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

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

    /// Uniform points in the unit cube.
    pub fn points(&mut self, dimension: usize, count: usize) -> Points {
        Points::from_rows(dimension, (0..count).map(|_| self.point(dimension)))
    }

    pub(crate) fn point(&mut self, dimension: usize) -> Vec<f64> {
        (0..dimension).map(|_| self.uniform()).collect()
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    pub(crate) fn permutation(&mut self, size: usize) -> Vec<usize> {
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
