//! The test problems: a built-in simulator, a box, and observations with independent errors.

use calibrant_common::{Builtin, Point, Study};
use calibrant_worker::builtin::evaluate;

use crate::Fallible;

pub(crate) struct Problem {
    pub(crate) name: &'static str,
    builtin: Builtin,
    /// The study file up to its stages, without a seed.
    pub(crate) text: String,
    pub(crate) study: Study,
}

impl Problem {
    pub(crate) fn named(name: &'static str) -> Fallible<Self> {
        let quadratic = |size: usize, reach: f64, variance: f64| {
            (vec![(-reach, reach); size], vec![(0.0, variance); size])
        };
        let builtin: Builtin = serde_json::from_value(name.into())?;
        let (ranges, observations) = match builtin {
            Builtin::Banana => (vec![(-20.0, 20.0), (-10.0, 5.0)], vec![(0.0, 100.0), (3.0, 1.0)]),
            Builtin::Bimodal => {
                (vec![(-6.0, 6.0), (-4.0, 8.0)], vec![(0.0, 0.2f64.powf(-0.5)), (2.0, 0.75f64.powf(-0.5))])
            }
            Builtin::Unimodal => (vec![(-4.0, 4.0); 2], vec![(-6.0, 4.0)]),
            Builtin::Unidentifiable => (vec![(-8.0, 8.0); 2], vec![(0.0, 100.0), (0.0, 1.0)]),
            Builtin::Quadratic3 => quadratic(3, 4.0, 0.5),
            Builtin::Quadratic6 => quadratic(6, 4.0, 0.5),
            Builtin::Quadratic10 => quadratic(10, 2.0, 0.25),
            _ => return Self::from_example(name, builtin),
        };
        let ranges = builtin.parameters().into_iter().zip(ranges);
        let observations = builtin
            .outputs()
            .into_iter()
            .zip(observations)
            .map(|(output, (value, variance))| (output, value, variance, false));
        Self::new(name, builtin, ranges, observations)
    }

    /// The ranges and data of the example of that name.
    fn from_example(name: &'static str, builtin: Builtin) -> Fallible<Self> {
        let study =
            Study::load(format!("{}/examples/{name}/study.toml", env!("CARGO_MANIFEST_DIR")).as_ref())?;
        let ranges =
            study.space.0.iter().map(|parameter| (parameter.name.clone(), (parameter.min, parameter.max)));
        let observations = (study.observations.list.iter()).map(|one| {
            (
                study.outputs[one.output].clone(),
                if one.log { one.value.exp() } else { one.value },
                one.variance,
                one.log,
            )
        });
        Self::new(name, builtin, ranges, observations)
    }

    fn new(
        name: &'static str,
        builtin: Builtin,
        ranges: impl Iterator<Item = (String, (f64, f64))>,
        observations: impl Iterator<Item = (String, f64, f64, bool)>,
    ) -> Fallible<Self> {
        let mut text = format!("name = '{name}'\n[parameters]\n");
        text.extend(
            ranges.map(|(name, (min, max))| format!("{name} = {{ min = {min:?}, max = {max:?} }}\n")),
        );
        text.push_str("[observations]\n");
        for (output, value, variance, log) in observations {
            let transform = if log { "log" } else { "none" };
            text.push_str(&format!(
                "'{output}' = {{ value = {value:?}, variance = {variance:?}, transform = '{transform}' }}\n"
            ));
        }
        text.push_str(&format!("[simulator]\nbuiltin = '{name}'\n"));
        let study =
            Study::from_bundle(calibrant_common::Bundle { text: text.clone(), ..Default::default() })?;
        Ok(Self { name, builtin, text, study })
    }

    pub(crate) fn dimension(&self) -> usize {
        self.study.space.dimension()
    }

    pub(crate) fn simulate(&self, point: &Point) -> Vec<f64> {
        evaluate(self.builtin, &point.0, 0)
    }

    /// The simulator's error on each observation, in standard deviations.
    pub(crate) fn errors(&self, point: &Point) -> Vec<f64> {
        let observations = self.study.observations.list.iter().zip(self.simulate(point));
        observations
            .map(|(one, output)| {
                (if one.log { output.ln() } else { output } - one.value) / one.variance.sqrt()
            })
            .collect()
    }

    pub(crate) fn log_likelihood(&self, point: &Point) -> f64 {
        let constant: f64 =
            self.study.observations.list.iter().map(|one| (std::f64::consts::TAU * one.variance).ln()).sum();
        -0.5 * (constant + self.errors(point).iter().map(|error| error * error).sum::<f64>())
    }
}
