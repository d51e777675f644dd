//! Morris's elementary effects, and Boukouvalas's test of whether an input is linear.

use calibrant_emulator::Points;
use statrs::distribution::{ChiSquared, ContinuousCDF};

use crate::{Random, maximin_latin_hypercube};

/// The chance that a linear input passes the test.
const CONFIDENCE: f64 = 0.99;

/// Paths that move one input at a time, on a grid with an even number of levels.
#[derive(Debug, Clone, Copy)]
pub struct Morris {
    levels: usize,
}

impl Morris {
    /// An odd number of levels is rounded up.
    pub fn new(levels: usize) -> Self {
        Self { levels: levels.max(2).next_multiple_of(2) }
    }

    /// Δ, which makes all levels equally likely.
    pub fn step(self) -> f64 {
        0.5 * self.levels as f64 / (self.levels - 1) as f64
    }

    /// Starting points, of which any leading part is spread out.
    pub fn starts(self, dimension: usize, count: usize, random: &mut Random) -> Points {
        let (mut starts, levels) = (maximin_latin_hypercube(dimension, count, random), self.levels as f64);
        starts.iter_mut().flatten().for_each(|x| *x = (*x * levels).floor() / (levels - 1.0));
        starts
    }

    /// `start`, and then the point after each of `inputs` has moved, in a random order.
    pub fn path(self, start: &[f64], inputs: &[usize], random: &mut Random) -> Points {
        let (mut path, mut point) = (Points::from_rows(start.len(), [start]), start.to_vec());
        for input in random.permutation(inputs.len()).into_iter().map(|slot| inputs[slot]) {
            point[input] = (point[input] + self.step().copysign(0.5 - point[input])).clamp(0.0, 1.0);
            path.push(&point);
        }
        path
    }

    /// The variance of `count` effects that shows an input to be nonlinear, if a linear one departs
    /// from its line with the variance `gamma`.
    pub fn threshold(self, count: usize, gamma: f64) -> f64 {
        let freedom = count as f64 - 1.0;
        let quantile = ChiSquared::new(freedom)
            .map_or(f64::INFINITY, |squares| squares.inverse_cdf(CONFIDENCE) / freedom);
        quantile * 2.0 * gamma / self.step().powi(2)
    }
}

/// What the elementary effects of one input on one output come to. An effect is the output's
/// change for a step across the input's whole range.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Effects {
    /// How many there are.
    pub count: usize,
    /// Their mean.
    pub mu: f64,
    /// The mean of their sizes.
    pub mu_star: f64,
    /// Their standard deviation.
    pub sigma: f64,
}

impl Effects {
    /// What too few effects leave undefined is NaN.
    pub fn of(effects: &[f64]) -> Self {
        let count = effects.len() as f64;
        let mu = effects.iter().sum::<f64>() / count;
        let squares: f64 = effects.iter().map(|effect| (effect - mu).powi(2)).sum();
        let sigma = if effects.len() < 2 { f64::NAN } else { (squares / (count - 1.0)).sqrt() };
        Self {
            count: effects.len(),
            mu,
            mu_star: effects.iter().map(|effect| effect.abs()).sum::<f64>() / count,
            sigma,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_threshold_matches_the_reference() {
        let all: serde_json::Value =
            serde_json::from_str(include_str!("../../tests/data/reference.json")).unwrap();
        let given = |key: &str| all["screening"]["morris_variance_threshold"][key].as_f64().unwrap();
        let morris = Morris::new(10);
        assert!((morris.step() - given("step")).abs() < 1e-15);
        assert!(
            (morris.threshold(given("trajectories") as usize, given("gamma")) / given("value") - 1.0).abs()
                < 1e-8
        );
    }
}
