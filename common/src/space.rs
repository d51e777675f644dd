//! The parameters, and the map between their own units and the unit cube.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A value for each parameter, in its own units and in the study's order.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Point(pub Vec<f64>);

/// The scale on which a parameter is spread out and emulated.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Scale {
    #[default]
    Linear,
    Log,
}

/// What is believed of a parameter before any run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Prior {
    /// Uniform on the parameter's scale.
    #[default]
    Uniform,
    /// Normal in the parameter's own units, truncated to its range.
    Normal { mean: f64, sd: f64 },
}

/// One input of the simulator.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { min = 0, max = 1 }")]
pub struct Parameter {
    #[serde(skip)]
    pub name: String,
    /// The least value.
    pub min: f64,
    /// The greatest value.
    pub max: f64,
    #[serde(default)]
    pub scale: Scale,
    /// Whether only whole numbers are run.
    #[serde(default)]
    pub integer: bool,
    #[serde(default)]
    pub prior: Prior,
}

impl Parameter {
    fn scaled(&self, value: f64) -> f64 {
        match self.scale {
            Scale::Linear => value,
            Scale::Log => value.ln(),
        }
    }

    /// Where the unit interval starts and how far it reaches, on the parameter's scale. Each whole
    /// number owns the values that round to it.
    pub fn extent(&self) -> (f64, f64) {
        let margin = if self.integer { 0.5 } else { 0.0 };
        let origin = self.scaled(self.min - margin);
        (origin, self.scaled(self.max + margin) - origin)
    }

    pub fn to_unit(&self, value: f64) -> f64 {
        let (origin, span) = self.extent();
        (self.scaled(value) - origin) / span
    }

    pub fn value_at(&self, unit: f64) -> f64 {
        let (origin, span) = self.extent();
        let scaled = origin + unit * span;
        let value = if self.scale == Scale::Log { scaled.exp() } else { scaled };
        // Adding zero turns a rounded −0 into 0.
        (if self.integer { value.round() + 0.0 } else { value }).clamp(self.min, self.max)
    }

    /// The log prior density on the unit interval, up to a constant.
    pub fn log_prior(&self, unit: f64) -> f64 {
        let Prior::Normal { mean, sd } = self.prior else { return 0.0 };
        let value = self.value_at(unit);
        let stretch = if self.scale == Scale::Log { value.ln() } else { 0.0 };
        stretch - 0.5 * ((value - mean) / sd).powi(2)
    }

    /// The key that is at fault and why, if one is.
    pub(crate) fn fault(&self) -> Option<(&'static str, String)> {
        let Self { name, min, max, .. } = self;
        let limit = crate::limits::MAGNITUDE;
        if !(min.abs() < limit && max.abs() < limit) {
            Some(("min", format!("the range of `{name}` must be finite, and within ±{limit:e}")))
        } else if min >= max {
            Some(("min", format!("`min` of `{name}` ({min}) must be below its `max` ({max})")))
        } else if self.scale == Scale::Log && *min <= 0.0 {
            Some(("min", format!("`{name}` is on a log scale, so its `min` must be above zero")))
        } else if self.integer && [min, max].iter().any(|end| end.fract() != 0.0 || end.abs() > 1e12) {
            Some((
                "integer",
                format!("`{name}` is an integer, so `min` and `max` must be whole numbers within ±1e12"),
            ))
        } else if max - min < 1e-12 * min.abs().max(max.abs()).max(1.0 / limit) {
            Some((
                "min",
                format!(
                    "the range of `{name}` is too narrow to tell runs apart; calibrate its offset from {min} instead"
                ),
            ))
        } else if matches!(self.prior, Prior::Normal { mean, sd } if !(mean.abs() < limit && sd > 1e-9 * (max - min) && sd < limit))
        {
            Some((
                "prior",
                format!(
                    "the prior of `{name}` needs a finite `mean`, and an `sd` above a billionth of the range"
                ),
            ))
        } else {
            None
        }
    }
}

/// The parameters, in the order of the study file.
#[derive(Debug, Clone, PartialEq)]
pub struct Space(pub Vec<Parameter>);

impl Space {
    pub fn dimension(&self) -> usize {
        self.0.len()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|parameter| parameter.name.as_str())
    }

    pub fn to_unit(&self, point: &Point) -> Vec<f64> {
        self.0.iter().zip(&point.0).map(|(parameter, value)| parameter.to_unit(*value)).collect()
    }

    pub fn point_at(&self, unit: &[f64]) -> Point {
        Point(self.0.iter().zip(unit).map(|(parameter, unit)| parameter.value_at(*unit)).collect())
    }

    /// Moves the integer coordinates of a point of the unit cube onto whole numbers.
    pub fn snap(&self, unit: &mut [f64]) {
        for (parameter, unit) in self.0.iter().zip(unit).filter(|(parameter, _)| parameter.integer) {
            *unit = parameter.to_unit(parameter.value_at(*unit));
        }
    }

    pub fn log_prior(&self, unit: &[f64]) -> f64 {
        self.0.iter().zip(unit).map(|(parameter, unit)| parameter.log_prior(*unit)).sum()
    }

    /// Why the emulator cannot be asked about `point`, if it cannot. Outside the ranges it can.
    pub fn point_fault(&self, point: &Point) -> Option<String> {
        if point.0.len() != self.dimension() {
            return Some(format!("a point needs {} values, one for each parameter", self.dimension()));
        }
        let usable = |(parameter, value): &(&Parameter, &f64)| parameter.to_unit(**value).abs() < 1e6;
        let (parameter, value) = self.0.iter().zip(&point.0).find(|pair| !usable(pair))?;
        Some(format!(
            "{value} is no usable value of `{}`, which runs from {} to {}",
            parameter.name, parameter.min, parameter.max
        ))
    }

    /// Every point that can be run, when all parameters are integers and there are at most `most`.
    pub fn grid(&self, most: usize) -> Option<Vec<Point>> {
        let levels = |parameter: &Parameter| {
            if parameter.integer { parameter.max - parameter.min + 1.0 } else { f64::INFINITY }
        };
        let size: f64 = self.0.iter().map(levels).product();
        let point = |mut index: usize| {
            let digit = |parameter: &Parameter| {
                let (levels, rest) = (levels(parameter) as usize, index);
                index /= levels;
                parameter.min + (rest % levels) as f64
            };
            Point(self.0.iter().map(digit).collect())
        };
        (size <= most as f64).then(|| (0..size as usize).map(point).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parameter(text: &str) -> Parameter {
        toml::from_str(text).unwrap()
    }

    #[test]
    fn whole_numbers_get_equal_shares() {
        let dice = parameter("min = 1\nmax = 6\ninteger = true");
        let sixes = (0..600).filter(|step| dice.value_at((f64::from(*step) + 0.5) / 600.0) == 6.0).count();
        assert_eq!((sixes, dice.value_at(0.0), dice.value_at(1.0)), (100, 1.0, 6.0));
    }

    #[test]
    fn a_normal_prior_keeps_its_mean_on_a_log_scale() {
        let rate = parameter("min = 1\nmax = 100\nscale = 'log'\nprior = { normal = { mean = 30, sd = 5 } }");
        assert!((rate.value_at(0.5) - 10.0).abs() < 1e-12);
        let units = (0..10_000).map(|step| (f64::from(step) + 0.5) / 1e4);
        let mass: f64 = units.clone().map(|unit| rate.log_prior(unit).exp()).sum();
        let mean: f64 =
            units.map(|unit| rate.value_at(unit) * rate.log_prior(unit).exp()).sum::<f64>() / mass;
        assert!((mean - 30.0).abs() < 1e-4, "{mean}");
    }
}
