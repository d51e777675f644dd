//! The measurements and their errors.

use indexmap::{IndexMap, IndexSet};
use nalgebra::{DMatrix, DVector};
use schemars::JsonSchema;
use serde::Deserialize;

use super::errors::{self, Discrepancy, Estimate, Observed};
use super::{Source, TextOr, covariance};
use crate::bundle::Collector;
use crate::names::name_fault;
use crate::table::Table;
use crate::{InputError, limits};

/// One measurement, on its transformed scale.
#[derive(Debug, Clone, PartialEq)]
pub struct Observation {
    /// Its place in the study's outputs.
    pub output: usize,
    /// The value, or the middle of the interval.
    pub value: f64,
    /// Half the interval's length; zero for a value.
    pub half_width: f64,
    /// Of the measurement's error and the model's discrepancy together.
    pub variance: f64,
    pub log: bool,
    /// Its place on an axis such as time.
    pub x: Option<f64>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Observations {
    pub list: Vec<Observation>,
    /// The whole covariance, if errors are correlated. Its diagonal is the `variance`s.
    pub covariance: Option<DMatrix<f64>>,
    /// The part of those errors that is correlated along `x`, and that forecasts share.
    pub discrepancy: Option<Discrepancy>,
    /// Errors that are to be estimated, beyond those above.
    pub estimate: Option<Estimate>,
    /// Whether they are means, which a stochastic simulator's noise does not affect.
    pub are_means: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Transform {
    #[default]
    None,
    Log,
}

/// The measurement of one output.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { value = 298, sd = 20 }")]
pub(super) struct Entry {
    /// The measured value, in the output's own units.
    value: Option<f64>,
    /// The lower end of an interval, in place of `value`.
    lower: Option<f64>,
    /// The upper end of an interval.
    upper: Option<f64>,
    /// The standard deviation of the measurement's error.
    sd: Option<f64>,
    /// The variance of the measurement's error.
    variance: Option<f64>,
    /// The error's standard deviation as a share of the value.
    relative_sd: Option<f64>,
    /// The standard deviation of the gap between the best simulator run and reality.
    discrepancy_sd: Option<f64>,
    /// That gap's standard deviation as a share of the value.
    relative_discrepancy: Option<f64>,
    /// Its place on an axis such as time, along which the discrepancy is correlated.
    x: Option<f64>,
    /// `log` compares logarithms: the value stays in its own units, and the errors are on the log scale.
    #[serde(default)]
    transform: Transform,
}

/// An entry with the way to point at it.
type Placed<'a> = (String, Entry, Box<dyn Fn(String) -> InputError + 'a>);

impl Observations {
    /// Reads the observations, and adds their outputs to `outputs`.
    pub(super) fn read(
        source: &Source,
        collector: &mut Collector,
        given: Option<TextOr<IndexMap<String, Entry>>>,
        errors: errors::Section,
        missing: &[f64],
        outputs: &mut IndexSet<String>,
    ) -> Result<Self, InputError> {
        let table;
        let entries: Vec<Placed> = match given {
            None => Vec::new(),
            Some(TextOr::Text(path)) => {
                table = source.table(
                    collector,
                    &["observations"],
                    &path,
                    &[&COLUMNS[..], &["output", "transform"]].concat(),
                )?;
                entries_of(&table)?
            }
            Some(TextOr::Table(entries)) => {
                let place = |(name, entry): (String, Entry)| -> Placed {
                    (
                        name.clone(),
                        entry,
                        Box::new(move |cause| source.fault(&["observations", &name], cause)),
                    )
                };
                entries.into_iter().map(place).collect()
            }
        };
        // An output that was not measured this time is simply not observed.
        let is_missing = |value: f64| value.is_nan() || missing.contains(&value);
        let entries: Vec<Placed> =
            entries.into_iter().filter(|(_, entry, _)| !entry.value.is_some_and(is_missing)).collect();
        let mut names = IndexSet::new();
        for (name, _, fault) in &entries {
            let twice = (!names.insert(name.as_str()))
                .then(|| format!("`{name}` is observed twice; combine the measurements into one"));
            name_fault(name).or(twice).map_or(Ok(()), |cause| Err(fault(cause)))?;
        }
        let names: Vec<&str> = names.into_iter().collect();
        let mut matrix = |key: &str, path: &Option<String>, definite: bool| {
            let Some(path) = path else { return Ok(None) };
            source.require(!names.is_empty(), &["errors", key], "a covariance needs `observations`")?;
            covariance::read(&source.table(collector, &["errors", key], path, &names)?, &names, definite)
                .map(Some)
        };
        let measured = matrix("covariance", &errors.covariance, true)?;
        let discrepant = matrix("discrepancy_covariance", &errors.discrepancy_covariance, false)?;

        errors.check(source, entries.len())?;
        let mut list = Vec::new();
        for (index, (name, entry, fault)) in entries.iter().enumerate() {
            let diagonal =
                |matrix: &Option<DMatrix<f64>>| matrix.as_ref().map(|matrix| matrix[(index, index)]);
            let observation = entry.read(
                outputs.insert_full(name.clone()).0,
                diagonal(&measured),
                diagonal(&discrepant),
                &errors,
            );
            list.push(observation.map_err(|cause| fault(format!("observation `{name}`: {cause}")))?);
        }
        let covariance = measured.into_iter().chain(discrepant).reduce(|a, b| a + b).map(|mut covariance| {
            covariance.set_diagonal(&DVector::from_iterator(list.len(), list.iter().map(|one| one.variance)));
            covariance
        });
        let are_means = errors.observed == Observed::Mean;
        let mut observations =
            Self { list, covariance, discrepancy: None, estimate: errors.estimate, are_means };
        observations.add_errors(0.0, errors.discrepancy);
        Ok(observations)
    }
}

const COLUMNS: [&str; 9] = [
    "value",
    "lower",
    "upper",
    "sd",
    "variance",
    "relative_sd",
    "discrepancy_sd",
    "relative_discrepancy",
    "x",
];

fn entries_of(table: &Table) -> Result<Vec<Placed<'_>>, InputError> {
    // Other columns are the user's notes, unless one looks like a misspelling of ours.
    for cell in table.header.cells().map(str::to_lowercase) {
        let ours = || COLUMNS.iter().chain(&["transform"]);
        let misspelt = |known: &&&str| strsim::normalized_damerau_levenshtein(&cell, known) > 0.75;
        if let Some(known) = ours().find(misspelt).filter(|_| ours().all(|known| *known != cell)) {
            return Err(
                table.fault(&table.header, format!("unknown column `{cell}`; did you mean `{known}`?"))
            );
        }
    }
    let (output, transform) = (table.column("output")?, table.find("transform")?);
    let columns: Vec<Option<usize>> =
        COLUMNS.iter().map(|name| table.find(name)).collect::<Result<_, _>>()?;
    if table.rows.is_empty() {
        return Err(table.fault(&table.header, "there is no observation under the header"));
    }
    let mut entries: Vec<Placed> = Vec::new();
    for row in &table.rows {
        let mut numbers = [None; COLUMNS.len()];
        for (number, column) in numbers.iter_mut().zip(&columns) {
            *number = column.map(|column| table.optional_number(row, column)).transpose()?.flatten();
        }
        let [value, lower, upper, sd, variance, relative_sd, discrepancy_sd, relative_discrepancy, x] =
            numbers;
        let says_na =
            columns[0].is_some_and(|column| !row.cell(column).is_empty()) && lower.or(upper).is_none();
        let value = value.or(says_na.then_some(f64::NAN));
        let transform = match transform.map_or("", |column| row.cell(column)).to_lowercase().as_str() {
            "" | "none" | "na" | "nan" | "n/a" | "#n/a" | "null" | "-" => Transform::None,
            "log" => Transform::Log,
            other => {
                return Err(table
                    .fault(row, format!("unknown transform `{other}`; the choices are `log` and `none`")));
            }
        };
        let entry = Entry {
            value,
            lower,
            upper,
            sd,
            variance,
            relative_sd,
            discrepancy_sd,
            relative_discrepancy,
            x,
            transform,
        };
        entries.push((row.cell(output).to_owned(), entry, Box::new(move |cause| table.fault(row, cause))));
    }
    Ok(entries)
}

impl Entry {
    /// `measured` and `discrepant` are the variances that covariance files give.
    fn read(
        &self,
        output: usize,
        measured: Option<f64>,
        discrepant: Option<f64>,
        shared: &errors::Section,
    ) -> Result<Observation, String> {
        if self.x.map_or(shared.needs_places(), |x| !(-limits::MAGNITUDE..limits::MAGNITUDE).contains(&x)) {
            return Err("it needs a finite `x`, such as its time, along which the discrepancy is correlated"
                .to_owned());
        }
        let log = self.transform == Transform::Log;
        let (lower, upper) = match (self.value, self.lower, self.upper) {
            (Some(value), None, None) => (value, value),
            (None, Some(lower), Some(upper)) if lower < upper => (lower, upper),
            (None, Some(_), Some(_)) => return Err("`lower` must be below `upper`".to_owned()),
            _ => return Err("give either a `value`, or `lower` and `upper`".to_owned()),
        };
        if !(lower.abs() < limits::MAGNITUDE && upper.abs() < limits::MAGNITUDE) {
            return Err(format!("the value must be finite, and within ±{:e}", limits::MAGNITUDE));
        }
        if log && lower <= 0.0 {
            return Err("the log transform needs a value above zero".to_owned());
        }
        let (lower, upper) = if log { (lower.ln(), upper.ln()) } else { (lower, upper) };
        let (value, half_width) = (0.5 * (lower + upper), 0.5 * (upper - lower));
        // On the log scale a share of the value is already an absolute error.
        let size = if log { 1.0 } else { value.abs() };
        if size == 0.0 && self.relative_sd.is_some() {
            return Err("a relative error on a value of zero is no error at all; give an `sd`".to_owned());
        }

        let errors =
            [("sd", self.sd, 1.0), ("variance", self.variance, 1.0), ("relative_sd", self.relative_sd, size)];
        let error = one_variance(&errors, measured, false)?;
        let gaps = [
            ("discrepancy_sd", self.discrepancy_sd, 1.0),
            ("relative_discrepancy", self.relative_discrepancy, size),
        ];
        let variance = error.unwrap_or(0.0) + one_variance(&gaps, discrepant, true)?.unwrap_or(0.0);
        let observation = Observation { output, value, half_width, variance, log, x: self.x };
        if half_width == 0.0 && variance == 0.0 {
            if shared.estimate.is_some() {
                return Ok(observation);
            }
            return Err("its error is missing; give an `sd`, a `variance` or a `relative_sd`, or set `estimate = \"noise\"` under [errors]".to_owned());
        }
        if !(1e-120..limits::MAGNITUDE.powi(2)).contains(&(variance + half_width * half_width)) {
            return Err(
                "its error is too small or too large to compute with; change the output's units".to_owned()
            );
        }
        Ok(observation)
    }
}

/// The variance that at most one of `ways` (key, value, unit) states, or else a covariance file.
fn one_variance(
    ways: &[(&str, Option<f64>, f64)],
    from_file: Option<f64>,
    may_be_zero: bool,
) -> Result<Option<f64>, String> {
    let mut given = ways.iter().filter_map(|(key, value, unit)| Some((*key, (*value)?, unit)));
    let Some((key, value, unit)) = given.next() else { return Ok(from_file) };
    if let Some((other, ..)) = given.next() {
        return Err(format!("give `{key}` or `{other}`, not both"));
    }
    if !(value > 0.0 || may_be_zero && value == 0.0) {
        return Err(format!("`{key}` is {value}, and must be above zero"));
    }
    let variance = if key == "variance" { value } else { (value * unit).powi(2) };
    match from_file {
        Some(other) if (variance - other).abs() > 0.02 * other => Err(format!(
            "`{key}` gives the variance {variance}, but the covariance file gives {other}; remove `{key}`"
        )),
        _ => Ok(from_file.or(Some(variance))),
    }
}
