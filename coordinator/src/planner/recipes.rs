//! From `[emulator]` to the emulator crate's terms.

use calibrant_common::study::{KernelName, MeanName, OutputSettings};
use calibrant_common::{Parameter, Space};
use calibrant_emulator::{Error, Kernel, Mean, Recipe, Trend};

/// `usual_mean` applies where the settings name none.
pub(super) fn recipe(
    settings: &OutputSettings,
    usual_mean: MeanName,
    space: &Space,
) -> Result<Recipe, Error> {
    let mut recipe = Recipe::default();
    if let Some(kernel) = settings.kernel {
        recipe.kernels = match kernel {
            KernelName::SquaredExponential => vec![Kernel::SquaredExponential],
            KernelName::Matern52 => vec![Kernel::Matern52],
            KernelName::Matern32 => vec![Kernel::Matern32],
            KernelName::Exponential => vec![Kernel::Exponential],
            KernelName::SeparableMatern32 => vec![Kernel::SeparableMatern32],
            KernelName::RationalQuadratic => {
                let alphas = settings.alpha.map_or(vec![2.0, 0.5, 8.0], |alpha| vec![alpha]);
                alphas.into_iter().map(|alpha| Kernel::RationalQuadratic { alpha }).collect()
            }
        };
    }
    let inputs = settings.active.clone().unwrap_or_else(|| (0..space.dimension()).collect());
    let polynomial = |degree: usize| -> Result<Trend, Error> {
        let mean = Mean::polynomial(&inputs, degree);
        let units = space.0.iter().map(Parameter::extent).collect();
        Ok(Trend::Given(match &settings.coefficients {
            Some(coefficients) => {
                mean.with_belief(coefficients.mean.clone(), coefficients.covariance(), units)?
            }
            None => mean,
        }))
    };
    recipe.trend = match settings.mean.unwrap_or(usual_mean) {
        MeanName::Zero => Trend::Given(Mean::zero()),
        MeanName::Constant => polynomial(0)?,
        MeanName::Linear => polynomial(1)?,
        MeanName::Quadratic => polynomial(2)?,
        MeanName::Stepwise => Trend::Stepwise,
    };
    (recipe.active, recipe.lengths) = (settings.active.clone(), settings.lengths.clone());
    (recipe.variance, recipe.nugget) = (settings.variance, settings.nugget);
    Ok(recipe)
}
