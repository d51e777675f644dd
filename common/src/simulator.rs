//! All that a worker must know to make a run. It travels as JSON.
//!
//! Unknown fields are refused, so that an older worker never half understands a newer study.

use std::time::Duration;

use regex::{Regex, RegexBuilder};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Builtin;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Simulator {
    pub parameters: Vec<String>,
    /// For each parameter, whether it is a whole number.
    pub integers: Vec<bool>,
    /// The outputs to keep.
    pub outputs: Vec<String>,
    /// Values that stand for no value.
    pub missing: Vec<f64>,
    pub method: Method,
    pub timeout: Option<Duration>,
    pub keep: Keep,
    /// The median time that a built-in simulator pretends to take.
    pub delay: Option<Duration>,
}

/// Which runs' folders are kept.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Keep {
    None,
    /// Those of failed runs, unless they are big.
    #[default]
    SmallFailed,
    Failed,
    All,
}

/// How the simulator is called.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Method {
    Builtin(Builtin),
    Command(Program),
    Umbridge(Server),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Program {
    pub arguments: Vec<String>,
    /// Each input file, and the template that it is made from.
    pub templates: Vec<(String, String)>,
    /// The file that is standard input.
    pub stdin: String,
    pub readers: Vec<Reader>,
}

impl Program {
    pub const PARAMETERS_FILE: &str = "parameters.json";
    /// A Dakota driver's two arguments.
    pub const DAKOTA_FILES: [&str; 2] = ["params.in", "results.out"];
}

/// One way to take outputs from what a run left.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reader {
    /// Standard output if `None`.
    pub file: Option<String>,
    pub rule: Rule,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Rule {
    /// Every value, under its own name.
    All(Format),
    /// The value or array called `key`, under the name `output`.
    Key { output: String, format: Format, key: String },
    /// A table's column as an array, or one row of it.
    Column { output: String, column: String, row: Pick },
    /// The numbers that a regular expression captures, in fields of `width` if that is given.
    Pattern { output: String, regex: String, pick: Pick, width: Option<usize> },
    /// A Dakota results file, with these functions in order.
    Dakota(Vec<String>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    Json,
    /// Lines of `name value` or `name = value`.
    Pairs,
    /// A table, in any form that observations can have.
    Csv,
    /// JSON if it starts with a brace, and else pairs.
    Detect,
}

/// Which of several matches or rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Pick {
    /// There must be no second.
    Only,
    /// From 1, or from −1 for the last.
    Nth(i64),
    All,
}

/// A model behind UM-Bridge's HTTP protocol.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Server {
    pub url: String,
    pub model: String,
    /// Passed to the model with each call.
    #[serde(default)]
    pub config: serde_json::Map<String, serde_json::Value>,
    /// Names for the model's outputs, in order; by default the study's outputs.
    #[serde(default)]
    pub outputs: Vec<String>,
}

/// What `{number}` stands for in a pattern: a number as C or Fortran prints it, or its overflow.
const NUMBER: &str =
    r"([-+]?(?:\d?\.\d+[-+]\d{3}\b|(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf(?:inity)?))|\*{2,})";

/// Compiles a user's pattern. `^` and `$` match at each line.
pub fn pattern(regex: &str) -> Result<Regex, regex::Error> {
    RegexBuilder::new(&regex.replace("{number}", NUMBER)).multi_line(true).crlf(true).build()
}
