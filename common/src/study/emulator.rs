//! `[emulator]`: what is held fixed instead of estimated.

use indexmap::IndexMap;
use serde::Deserialize;

use super::Source;
use crate::{InputError, Space, did_you_mean};

/// The correlation function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum KernelName {
    SquaredExponential,
    #[serde(rename = "matern-5/2")]
    Matern52,
    #[serde(rename = "matern-3/2")]
    Matern32,
    Exponential,
    #[serde(rename = "separable-matern-3/2")]
    SeparableMatern32,
    RationalQuadratic,
}

/// The regression terms.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MeanName {
    Zero,
    Constant,
    Linear,
    Quadratic,
}

/// What a calibration emulates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DirectionChoice {
    /// Each whitened output.
    Outputs,
    /// The whitened outputs' principal components.
    Components,
}

/// What is fixed for one emulator. Lengths are on the unit cube.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct OutputSettings {
    pub kernel: Option<KernelName>,
    pub alpha: Option<f64>,
    pub mean: Option<MeanName>,
    pub lengths: Option<Vec<f64>>,
    pub variance: Option<f64>,
    pub nugget: Option<f64>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct EmulatorSettings {
    /// For each of the study's outputs.
    pub outputs: Vec<OutputSettings>,
    /// For mixtures of outputs, which have no units: the settings that need none.
    pub mixtures: OutputSettings,
    pub directions: Option<DirectionChoice>,
    pub components: Option<usize>,
}

/// What is given here is held fixed; the rest is estimated from the runs.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    kernel: Option<KernelName>,
    /// The rational quadratic kernel's α.
    alpha: Option<f64>,
    mean: Option<MeanName>,
    /// The variance of the stationary part, in the output's units squared.
    variance: Option<f64>,
    /// Correlation lengths in the parameters' own units: one for all, a list, or a table by name.
    lengths: Option<Lengths>,
    /// The variance of the unstructured part, in the output's units squared.
    nugget: Option<f64>,
    directions: Option<DirectionChoice>,
    /// The most principal components to emulate.
    components: Option<usize>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a number, a list of numbers, or a table of numbers by parameter")]
enum Lengths {
    All(f64),
    List(Vec<f64>),
    Named(IndexMap<String, f64>),
}

impl Lengths {
    fn read(&self, space: &Space) -> Result<Vec<f64>, String> {
        let lengths: Vec<f64> = match self {
            Self::All(length) => vec![*length; space.dimension()],
            Self::List(lengths) => lengths.clone(),
            Self::Named(lengths) => {
                lengths.keys().try_for_each(|name| position(space, name).map(drop))?;
                space.names().filter_map(|name| lengths.get(name).copied()).collect()
            }
        };
        if lengths.len() != space.dimension() {
            return Err(format!(
                "`lengths` needs one length for each of the {} parameters",
                space.dimension()
            ));
        }
        let lengths: Vec<f64> =
            lengths.iter().zip(&space.0).map(|(length, parameter)| length / parameter.extent().1).collect();
        let usable = lengths.iter().all(|length| (1e-9..1e12).contains(length));
        usable
            .then_some(lengths)
            .ok_or("each length must be finite, and above a billionth of its parameter's range".to_owned())
    }
}

fn position(space: &Space, name: &str) -> Result<usize, String> {
    let unknown = || format!("there is no parameter `{name}`{}", did_you_mean(name, space.names()));
    space.names().position(|other| other == name).ok_or_else(unknown)
}

impl Section {
    pub(super) fn read(
        self,
        source: &Source,
        space: &Space,
        outputs: &[String],
    ) -> Result<EmulatorSettings, InputError> {
        let shared = self.settings(space).map_err(|(key, cause)| source.fault(&["emulator", key], cause))?;
        source.require(
            self.components.is_none_or(|count| (1..=500).contains(&count)),
            &["emulator", "components"],
            "`components` must be from 1 to 500",
        )?;
        let contradictory = self.components.is_some() && self.directions == Some(DirectionChoice::Outputs);
        source.require(
            !contradictory,
            &["emulator", "components"],
            "`components` needs `directions = \"components\"`",
        )?;
        Ok(EmulatorSettings {
            mixtures: OutputSettings { variance: None, nugget: None, ..shared.clone() },
            outputs: vec![shared; outputs.len()],
            directions: self.directions.or(self.components.map(|_| DirectionChoice::Components)),
            components: self.components,
        })
    }

    fn settings(&self, space: &Space) -> Result<OutputSettings, (&'static str, String)> {
        let within = |key: &'static str, value: Option<f64>, least: f64, wording: &str| match value {
            Some(value) if !(least..1e200).contains(&value) => {
                Err((key, format!("`{key}` must be finite and {wording}")))
            }
            _ => Ok(value),
        };
        if self.alpha.is_some() && self.kernel != Some(KernelName::RationalQuadratic) {
            return Err(("alpha", "`alpha` belongs with `kernel = \"rational-quadratic\"`".to_owned()));
        }
        Ok(OutputSettings {
            kernel: self.kernel,
            alpha: within("alpha", self.alpha, 1e-6, "above zero")?,
            mean: self.mean,
            lengths: self
                .lengths
                .as_ref()
                .map(|lengths| lengths.read(space))
                .transpose()
                .map_err(|cause| ("lengths", cause))?,
            variance: within("variance", self.variance, 1e-140, "above zero")?,
            nugget: within("nugget", self.nugget, 0.0, "not negative")?,
        })
    }
}

impl EmulatorSettings {
    /// Whether anything is fixed that only has a meaning for the outputs themselves.
    pub fn concern_outputs(&self) -> bool {
        self.outputs.iter().any(|settings| *settings != self.mixtures)
    }
}
