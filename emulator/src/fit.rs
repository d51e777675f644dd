//! Estimates what a recipe leaves open, by restricted likelihood under weak priors.

use crate::optimise::minimise;
use crate::{Covariance, Error, Kernel, Mean, Points, Prior, Process};

/// How the regression terms are chosen.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Trend {
    /// These terms. Under a vague prior, those that the runs cannot determine are left out.
    Given(Mean),
}

/// What is known about an emulator. What is `None` is estimated from the runs.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Recipe {
    /// The kernels to choose from, by likelihood.
    pub kernels: Vec<Kernel>,
    /// The regression terms.
    pub trend: Trend,
    /// The inputs that the stationary part depends on.
    pub active: Option<Vec<usize>>,
    /// A length for every input, active or not.
    pub lengths: Option<Vec<f64>>,
    /// The variance of the stationary part.
    pub variance: Option<f64>,
    /// The variance of the nugget.
    pub nugget: Option<f64>,
}

impl Default for Recipe {
    /// A constant mean, and a squared exponential or Matérn 5/2 kernel.
    fn default() -> Self {
        Self {
            kernels: vec![Kernel::SquaredExponential, Kernel::Matern52],
            trend: Trend::Given(Mean::polynomial(&[], 0)),
            active: None,
            lengths: None,
            variance: None,
            nugget: None,
        }
    }
}

/// Hyperparameters are estimated on at most this many runs, since each trial costs n³.
const MOST_RUNS: usize = 500;
/// With up to this many runs the likelihood is cheap and often has several peaks, so a fit that
/// has a warm start tries the cold one too.
const FEW_RUNS: usize = 80;
const LENGTHS: (f64, f64) = (5e-3, 300.0);
/// The sd of the normal prior on each log length.
const LENGTH_SPREAD: f64 = 1.5;
/// The nugget's share of the variance. The least keeps the factorisation sound.
const NUGGET_SHARES: (f64, f64) = (1e-12, 1e3);
/// The prior on the share is ∝ share^−0.1 on the log scale: in doubt, a function is smooth.
const NUGGET_PENALTY: f64 = 0.1;
/// Gains in log likelihood below this are not worth another evaluation.
const TOLERANCE: f64 = 0.02;

impl Recipe {
    /// Fits a process to the runs. `earlier`, a fit to similar runs, shortens the search.
    pub fn fit(&self, inputs: &Points, outputs: &[f64], earlier: Option<&Prior>) -> Result<Process, Error> {
        self.check(inputs, outputs)?;
        let runs = outputs.len();
        let some = (0..runs.min(MOST_RUNS)).map(|index| index * runs / runs.min(MOST_RUNS));
        let (some_inputs, some_outputs): (_, Vec<f64>) =
            (inputs.select(some.clone()), some.map(|run| outputs[run]).collect());
        let prior = self.estimate(&some_inputs, &some_outputs, earlier)?;
        Process::condition_robustly(prior, inputs, outputs)
    }

    fn check(&self, inputs: &Points, outputs: &[f64]) -> Result<(), Error> {
        let needed = if self.variance.is_some() { 1 } else { 2 };
        let dimension = inputs.dimension();
        let Trend::Given(mean) = &self.trend;
        let mut used = self.active.iter().flatten().copied().chain(mean.inputs());
        if outputs.len() < needed {
            Err(Error::TooFewRuns { runs: outputs.len(), needed })
        } else if inputs.len() != outputs.len() || !outputs.iter().all(|value| value.abs() < 1e140) {
            Err(Error::Invalid("each run needs one output, finite and smaller than 1e140"))
        } else if self.lengths.as_ref().is_some_and(|lengths| lengths.len() != dimension)
            || used.any(|input| input >= dimension)
        {
            Err(Error::Invalid("the recipe does not fit the inputs' dimension"))
        } else {
            Ok(())
        }
    }

    fn estimate(&self, inputs: &Points, outputs: &[f64], earlier: Option<&Prior>) -> Result<Prior, Error> {
        let Trend::Given(mean) = &self.trend;
        let spare = if self.variance.is_some() { 0 } else { (outputs.len() / 4).max(1) };
        let mean = mean.determined_by(inputs, outputs.len() - spare);
        let active = self.active.clone().unwrap_or_else(|| (0..inputs.dimension()).collect());
        let search = Search::new(self, inputs, outputs, mean, active);
        Ok(search.best(earlier.map(|prior| &prior.covariance)).ok_or(Error::Singular)?.prior)
    }
}

impl Process {
    /// Like [`Process::condition`], but raises the nugget as far as duplicate or nearly duplicate
    /// runs require.
    pub fn condition_robustly(mut prior: Prior, inputs: &Points, outputs: &[f64]) -> Result<Self, Error> {
        loop {
            let result = Self::condition(prior.clone(), inputs.clone(), outputs.to_vec());
            let Covariance { variance, nugget, .. } = &mut prior.covariance;
            if !(matches!(result, Err(Error::Singular)) && *nugget < *variance) {
                return result;
            }
            *nugget = (10.0 * *nugget).max(NUGGET_SHARES.0 * *variance).max(f64::MIN_POSITIVE);
        }
    }

    /// Like [`Process::extended`], but falls back on [`Process::condition_robustly`].
    pub fn extended_robustly(&self, inputs: &Points, outputs: &[f64]) -> Result<Self, Error> {
        self.extended(inputs, outputs).or_else(|_| {
            let mut all = self.inputs().clone();
            all.append(inputs);
            Self::condition_robustly(self.prior().clone(), &all, &[self.outputs(), outputs].concat())
        })
    }
}

struct Fitted {
    prior: Prior,
    /// −log posterior density of the hyperparameters.
    cost: f64,
}

/// The search over the open hyperparameters, laid out as [log lengths, log variance, log share].
struct Search<'a> {
    recipe: &'a Recipe,
    inputs: &'a Points,
    outputs: &'a [f64],
    mean: Mean,
    active: Vec<usize>,
    /// The outputs' variance, and never quite zero.
    spread: f64,
    /// The least variance: that of the outputs' rounding.
    floor: f64,
    /// Whether the variance has a closed form, because nothing else is on the outputs' scale.
    profiled: bool,
}

impl<'a> Search<'a> {
    fn new(
        recipe: &'a Recipe,
        inputs: &'a Points,
        outputs: &'a [f64],
        mean: Mean,
        active: Vec<usize>,
    ) -> Self {
        let average = |values: &mut dyn Iterator<Item = f64>| values.sum::<f64>() / outputs.len() as f64;
        let centre = average(&mut outputs.iter().copied());
        let floor = (1e-14 * centre).powi(2).max(1e-140);
        let spread = average(&mut outputs.iter().map(|value| (value - centre).powi(2))).max(floor);
        let profiled =
            mean.is_vague() && recipe.variance.is_none() && recipe.nugget.is_none_or(|nugget| nugget == 0.0);
        Self { recipe, inputs, outputs, mean, active, spread, floor, profiled }
    }

    fn typical_length(&self) -> f64 {
        0.5 * (self.active.len() as f64).sqrt()
    }

    fn searches_variance(&self) -> bool {
        self.recipe.variance.is_none() && !self.profiled
    }

    fn best(&self, earlier: Option<&Covariance>) -> Option<Fitted> {
        let mut kernels = self.recipe.kernels.clone();
        kernels.sort_by_key(|&kernel| earlier.is_none_or(|earlier| earlier.kernel != kernel));
        let mut best: Option<Fitted> = None;
        for kernel in kernels {
            let warm = best.as_ref().map(|best| &best.prior.covariance).or(earlier).cloned();
            let cold = warm.is_none() || self.outputs.len() <= FEW_RUNS;
            let from_warm = warm.and_then(|warm| self.descend(kernel, Some(&warm)));
            let from_cold = if cold || from_warm.is_none() { self.descend(kernel, None) } else { None };
            best =
                [best, from_warm, from_cold].into_iter().flatten().min_by(|a, b| a.cost.total_cmp(&b.cost));
        }
        best
    }

    fn descend(&self, kernel: Kernel, from: Option<&Covariance>) -> Option<Fitted> {
        let mut variables: Vec<(f64, (f64, f64))> = Vec::new();
        if self.recipe.lengths.is_none() {
            for input in &self.active {
                let known = from.and_then(|from| {
                    let slot = from.active.iter().position(|other| other == input)?;
                    Some(from.lengths[slot] * reach(kernel) / reach(from.kernel))
                });
                variables.push((known.unwrap_or(self.typical_length() * reach(kernel)), LENGTHS));
            }
        }
        if self.searches_variance() {
            let size = self.outputs.iter().fold(self.spread, |size, value| size.max(value * value));
            variables
                .push((from.map_or(self.spread, |from| from.variance), (1e-10 * self.spread, 1e10 * size)));
        }
        if self.recipe.nugget.is_none() {
            variables.push((from.map_or(1e-4, |from| from.nugget / from.variance), NUGGET_SHARES));
        }
        let start: Vec<f64> = variables.iter().map(|(value, _)| value.ln()).collect();
        let bounds: Vec<_> = variables.iter().map(|(_, (low, high))| (low.ln(), high.ln())).collect();
        let (at, cost) = minimise(|at| self.cost(kernel, at), &start, &bounds, TOLERANCE)?;
        let (process, scale) = self.process(kernel, &at)?;
        let mut prior = process.prior().clone();
        prior.covariance.variance *= scale;
        prior.covariance.nugget *= scale;
        Some(Fitted { prior, cost })
    }

    /// The process at a point of the search, and the factor on its covariance.
    fn process(&self, kernel: Kernel, at: &[f64]) -> Option<(Process, f64)> {
        let mut values = at.iter().map(|log| log.exp());
        let lengths = match &self.recipe.lengths {
            Some(lengths) => self.active.iter().map(|&input| lengths[input]).collect(),
            None => values.by_ref().take(self.active.len()).collect(),
        };
        let variance = if self.searches_variance() {
            values.next()?
        } else {
            self.recipe.variance.unwrap_or(self.spread)
        };
        let nugget = self.recipe.nugget.or_else(|| Some(values.next()? * variance))?;
        let covariance = Covariance { kernel, active: self.active.clone(), lengths, variance, nugget };
        let prior = Prior::new(self.mean.clone(), covariance);
        let process = match self.recipe.nugget {
            Some(_) => Process::condition_robustly(prior, self.inputs, self.outputs),
            None => Process::condition(prior, self.inputs.clone(), self.outputs.to_vec()),
        }
        .ok()?;
        let scale = if self.profiled { process.best_scale().max(self.floor / variance) } else { 1.0 };
        Some((process, scale))
    }

    fn cost(&self, kernel: Kernel, at: &[f64]) -> Option<(f64, Vec<f64>)> {
        let (process, scale) = self.process(kernel, at)?;
        let deviance = process.deviance(scale);
        let (mut cost, mut gradient) = (deviance.value, Vec::with_capacity(at.len()));
        if self.recipe.lengths.is_none() {
            for (log_length, slope) in at.iter().zip(deviance.by_lengths) {
                let excess = (log_length - (self.typical_length() * reach(kernel)).ln()) / LENGTH_SPREAD;
                cost += 0.5 * excess * excess;
                gradient.push(slope + excess / LENGTH_SPREAD);
            }
        }
        let shared = self.recipe.nugget.is_none();
        if self.searches_variance() {
            gradient.push(deviance.by_variance + if shared { deviance.by_nugget } else { 0.0 });
        }
        if shared {
            cost += NUGGET_PENALTY * at.last()?;
            gradient.push(deviance.by_nugget + NUGGET_PENALTY);
        }
        Some((cost, gradient))
    }
}

/// Roughly the length that a kernel needs to suit a function, against a squared exponential's.
fn reach(kernel: Kernel) -> f64 {
    match kernel {
        Kernel::SquaredExponential | Kernel::RationalQuadratic { .. } => 1.0,
        Kernel::Matern52 | Kernel::SeparableMatern32 => 1.5,
        Kernel::Matern32 | Kernel::Exponential => 2.0,
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;
    use crate::testing::{assert_close, uniform};

    fn fit(recipe: &Recipe, runs: usize, function: fn(&[f64]) -> f64) -> Process {
        let inputs = uniform(&mut ChaCha8Rng::seed_from_u64(4), 2, runs);
        recipe.fit(&inputs, &inputs.iter().map(function).collect::<Vec<_>>(), None).unwrap()
    }

    #[test]
    fn the_kernel_follows_the_smoothness() {
        let smooth = fit(&Recipe::default(), 60, |x| (5.0 * x[0]).sin() * x[1]);
        assert_eq!(smooth.prior().covariance.kernel, Kernel::SquaredExponential);
        assert_close(&smooth.predict(&Points::from_rows(2, [[0.3, 0.6]])).means, &[0.6 * 1.5f64.sin()], 1e-4);
        let kinked = fit(&Recipe::default(), 60, |x| (x[0] - 0.4).abs().powf(1.5) + x[1]);
        assert_eq!(kinked.prior().covariance.kernel, Kernel::Matern52);
    }

    #[test]
    fn what_is_given_is_held() {
        let recipe = Recipe { variance: Some(2.5), nugget: Some(0.01), ..Recipe::default() };
        let covariance = fit(&recipe, 30, |x| (6.0 * x[0]).sin()).prior().covariance.clone();
        assert_eq!((covariance.variance, covariance.nugget), (2.5, 0.01));
        assert!(covariance.lengths[1] > 5.0 * covariance.lengths[0], "{covariance:?}");
    }

    #[test]
    fn constant_outputs_and_duplicate_runs_are_ordinary() {
        let at = Points::from_rows(2, [[0.5, 0.5]]);
        for recipe in [Recipe::default(), Recipe { nugget: Some(0.0), ..Recipe::default() }] {
            for process in [fit(&recipe, 20, |_| 7.0), fit(&recipe, 20, |_| 0.0)] {
                let prediction = process.predict(&at);
                assert_close(&prediction.means, &process.outputs()[..1], 1e-9);
                assert!(prediction.variances[0] < 1e-15);
            }
            let mut inputs = uniform(&mut ChaCha8Rng::seed_from_u64(1), 2, 15);
            inputs.append(&Points::from_rows(2, [[0.5, 0.5], [0.5, 0.5], [0.5 + 1e-13, 0.5]]));
            let outputs: Vec<f64> = inputs.iter().map(|x| x[0].exp() + x[1]).collect();
            assert_close(
                &recipe.fit(&inputs, &outputs, None).unwrap().predict(&at).means,
                &[0.5f64.exp() + 0.5],
                1e-5,
            );
        }
    }
}
