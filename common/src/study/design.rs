//! The design that a stage starts with.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::limits;

/// How runs are placed before any result is known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Design {
    /// A Latin hypercube whose points are kept apart.
    #[default]
    Maximin,
    /// A Latin hypercube with each point anywhere in its cell.
    Jittered,
    /// A Latin hypercube with each point in the middle of its cell.
    Centred,
    Sobol,
    Grid,
    /// The most information about the guessed hyperparameters, by greedy search.
    Fisher,
    /// The same, improved by simulated annealing.
    FisherAnnealed,
    /// The most information on average over a wide prior around the guess.
    BayesianFisher,
    BayesianFisherAnnealed,
}

/// The hyperparameters for which a Fisher design is made, on the unit cube.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { length = 0.2, noise = [-4.6, -1.6] }")]
pub struct Guess {
    /// The correlation length, as a share of the ranges.
    pub length: Option<f64>,
    /// The log of the noise's variance over the mean's: a level, then a slope for each parameter or none.
    #[serde(default)]
    pub noise: Vec<f64>,
}

impl Design {
    pub fn is_fisher(self) -> bool {
        matches!(
            self,
            Self::Fisher | Self::FisherAnnealed | Self::BayesianFisher | Self::BayesianFisherAnnealed
        )
    }

    /// Why a design of `runs` runs in `dimension` parameters cannot be made so.
    pub fn fault(
        self,
        runs: usize,
        replicates: Option<usize>,
        guess: &Guess,
        dimension: usize,
    ) -> Option<String> {
        if !self.is_fisher() {
            (*guess != Guess::default())
                .then(|| "a guess of `length` or `noise` belongs with a Fisher design".to_owned())
        } else if replicates.is_some() {
            Some("a Fisher design chooses its own `replicates`".to_owned())
        } else if runs > limits::FISHER_RUNS {
            Some(format!("a Fisher design has at most {} runs", limits::FISHER_RUNS))
        } else if guess.length.is_some_and(|length| !(1e-3..=100.0).contains(&length)) {
            Some("the guess of `length` must be from 0.001 to 100".to_owned())
        } else if ![0, 1, dimension + 1].contains(&guess.noise.len())
            || !guess.noise.iter().all(|term| term.abs() <= 30.0)
        {
            Some(format!(
                "the guess of `noise` is a level, or a level and {dimension} slopes, each within ±30"
            ))
        } else {
            None
        }
    }
}
