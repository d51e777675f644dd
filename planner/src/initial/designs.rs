//! From a study's name for a design to its points.

use calibrant_common::study::{Design, Guess};
use calibrant_common::{Point, Study};
use calibrant_design::{Fisher, Random, grid_points, latin_hypercube, maximin_latin_hypercube, sobol_points};
use calibrant_emulator::{Covariance, Kernel, Noise, Points};

/// The factors on the guessed length and noise variance over which a Bayesian design averages.
const LENGTH_FACTORS: [f64; 3] = [0.4, 1.0, 2.5];
const NOISE_FACTORS: [f64; 2] = [0.2, 5.0];

/// A design, with its checked settings.
pub struct DesignSpec<'a> {
    pub design: Design,
    /// A grid may have fewer.
    pub runs: usize,
    pub replicates: usize,
    pub guess: &'a Guess,
}

impl DesignSpec<'_> {
    /// The runs for a study, in its parameters' own units.
    pub fn points(&self, study: &Study, seed: u64) -> Vec<Point> {
        let units = self.lay_out(study.space.dimension(), &mut Random::new(seed, 0));
        units.iter().map(|unit| study.as_sent(study.space.point_at(unit))).collect()
    }

    /// Every site comes once before any comes again.
    pub(super) fn lay_out(&self, dimension: usize, random: &mut Random) -> Points {
        let count = self.runs.div_ceil(self.replicates);
        let sites = match self.design {
            Design::Maximin => maximin_latin_hypercube(dimension, count, random),
            Design::Jittered | Design::Centred => {
                latin_hypercube(dimension, count, self.design == Design::Centred, random)
            }
            Design::Sobol => sobol_points(dimension, count, random),
            Design::Grid => grid_points(dimension, count),
            Design::Fisher | Design::BayesianFisher => {
                return self.fisher(dimension).greedy(self.runs, random);
            }
            Design::FisherAnnealed | Design::BayesianFisherAnnealed => {
                let fisher = self.fisher(dimension);
                return fisher.annealed(fisher.greedy(self.runs, random), random);
            }
        };
        sites.select((0..sites.len()).cycle().take(self.runs.min(self.replicates * sites.len())))
    }

    fn fisher(&self, dimension: usize) -> Fisher {
        let length = self.guess.length.unwrap_or(0.2 * (dimension as f64).sqrt());
        let flat = vec![0.0; dimension];
        let (level, slopes) = self.guess.noise.split_first().unwrap_or((&-3.0, &flat));
        let guess = |longer: f64, noisier: f64| {
            let covariance = Covariance::new(Kernel::Matern52, vec![longer * length; dimension], 1.0, 1e-9);
            (covariance, Noise::log_linear(level + noisier.ln(), slopes))
        };
        let guesses = match self.design {
            Design::Fisher | Design::FisherAnnealed => vec![guess(1.0, 1.0)],
            _ => LENGTH_FACTORS
                .iter()
                .flat_map(|&longer| NOISE_FACTORS.map(|noisier| guess(longer, noisier)))
                .collect(),
        };
        Fisher::new(dimension, guesses)
    }
}
