//! From `[emulator]` to the emulator crate's terms.

use calibrant_common::Space;
use calibrant_common::study::{KernelName, MeanName, OutputSettings};
use calibrant_emulator::{Kernel, Mean, Recipe, Trend};

pub(super) fn recipe(settings: &OutputSettings, space: &Space) -> Recipe {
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
    let inputs: Vec<usize> = (0..space.dimension()).collect();
    recipe.trend = Trend::Given(match settings.mean.unwrap_or(MeanName::Constant) {
        MeanName::Zero => Mean::zero(),
        MeanName::Constant => Mean::polynomial(&inputs, 0),
        MeanName::Linear => Mean::polynomial(&inputs, 1),
        MeanName::Quadratic => Mean::polynomial(&inputs, 2),
    });
    (recipe.lengths, recipe.variance, recipe.nugget) =
        (settings.lengths.clone(), settings.variance, settings.nugget);
    recipe
}
