//! Scales, their ticks, and numbers in few digits.

use calibrant_common::{Parameter, Scale, Study, rounded};

#[derive(Debug, Clone)]
pub(crate) struct Axis {
    pub(crate) label: String,
    /// The ends, as logarithms on a log axis.
    ends: (f64, f64),
    log: bool,
    /// The names of the places 0, 1, …, if it is no number line.
    names: Vec<String>,
}

/// A name with its unit.
pub(crate) fn labelled(study: &Study, name: &str) -> String {
    study.unit(name).map_or(name.to_owned(), |unit| format!("{name} ({unit})"))
}

impl Axis {
    pub(crate) fn between(label: impl Into<String>, log: bool, low: f64, high: f64) -> Self {
        let (low, high) = if log { (low.log10(), high.log10()) } else { (low, high) };
        let ends = match high - low {
            span if !span.is_finite() => (0.0, 1.0),
            span if span > 1e-11 * low.abs() && span > 1e-200 => (low, high),
            _ => (low - 0.1 * low.abs().max(1e-3), low + 0.1 * low.abs().max(1e-3)),
        };
        Self { label: label.into(), ends, log, names: Vec::new() }
    }

    /// With a margin around the values that it can show.
    pub(crate) fn covering(
        label: impl Into<String>,
        log: bool,
        values: impl IntoIterator<Item = f64>,
    ) -> Self {
        let usable = values.into_iter().filter(|value| value.is_finite() && (!log || *value > 0.0));
        let (low, high) = usable
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)));
        let mut axis = Self::between(label, log, low, high);
        let margin = 0.05 * (axis.ends.1 - axis.ends.0);
        axis.ends = (axis.ends.0 - margin, axis.ends.1 + margin);
        axis
    }

    /// A parameter, over a part of its unit interval.
    pub(crate) fn of_parameter(study: &Study, parameter: &Parameter, (low, high): (f64, f64)) -> Self {
        let (start, reach) = parameter.extent();
        let log = parameter.scale == Scale::Log;
        let value = |unit: f64| if log { (start + reach * unit).exp() } else { start + reach * unit };
        Self::between(labelled(study, &parameter.name), log, value(low), value(high))
    }

    pub(crate) fn naming(label: &str, names: Vec<String>) -> Self {
        Self { label: label.to_owned(), ends: (-0.6, names.len() as f64 - 0.4), log: false, names }
    }

    /// How far along the axis a value is.
    pub(crate) fn share(&self, value: f64) -> f64 {
        ((if self.log { value.log10() } else { value }) - self.ends.0) / (self.ends.1 - self.ends.0)
    }

    /// The value that is so far along.
    pub(crate) fn value(&self, share: f64) -> f64 {
        let value = self.ends.0 + share * (self.ends.1 - self.ends.0);
        if self.log { 10f64.powf(value) } else { value }
    }

    /// At most about `most` round values, with their text.
    pub(crate) fn ticks(&self, most: usize) -> Vec<(f64, String)> {
        if !self.names.is_empty() {
            return self.names.iter().enumerate().map(|(place, name)| (place as f64, name.clone())).collect();
        }
        let (low, high, span) = (self.value(0.0), self.value(1.0), self.ends.1 - self.ends.0);
        let values: Vec<f64> = if self.log && span > 0.9 {
            let factors: &[f64] = if 2.0 * span < most as f64 || span < 2.0 { &[1.0, 3.0] } else { &[1.0] };
            let powers = (self.ends.0.floor() as i32..=self.ends.1 as i32)
                .step_by((span / most as f64).ceil() as usize);
            powers.flat_map(|power| factors.iter().map(move |factor| factor * 10f64.powi(power))).collect()
        } else {
            let least = (high - low) / most as f64;
            let power = 10f64.powf(least.log10().floor());
            let fits = |step: &f64| (high / step).floor() - (low / step).ceil() < (most + 1) as f64;
            let step = [1.0, 2.0, 2.5, 5.0]
                .map(|factor| factor * power)
                .into_iter()
                .find(fits)
                .unwrap_or(10.0 * power);
            (0..=most + 1).map(|count| ((low / step).ceil() + count as f64) * step).collect()
        };
        let inside = values.into_iter().filter(|value| (-1e-9..=1.0 + 1e-9).contains(&self.share(*value)));
        inside.map(|value| (value, brief(value, 12))).collect()
    }
}

/// At most so many significant digits, without trailing zeros.
pub(crate) fn brief(value: f64, digits: usize) -> String {
    let text = rounded(value + 0.0, digits);
    let (mantissa, exponent) = text.split_at(text.find('e').unwrap_or(text.len()));
    let mantissa =
        if mantissa.contains('.') { mantissa.trim_end_matches('0').trim_end_matches('.') } else { mantissa };
    format!("{mantissa}{exponent}").replace('-', "−")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_on_any_scale() {
        let texts =
            |axis: Axis| axis.ticks(5).into_iter().map(|(_, text)| text).collect::<Vec<_>>().join(" ");
        assert_eq!(texts(Axis::between("", false, -0.13, 0.35)), "−0.1 0 0.1 0.2 0.3");
        assert_eq!(texts(Axis::between("", true, 5e-7, 0.02)), "1e−6 1e−5 0.0001 0.001 0.01");
        assert_eq!(texts(Axis::covering("", false, [f64::NAN])), "0 0.2 0.4 0.6 0.8 1");
    }
}
