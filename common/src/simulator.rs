//! All that a worker must know to make a run. It travels as JSON.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Builtin;

/// Unknown fields are refused, so that an older worker never half understands a newer study.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Simulator {
    pub parameters: Vec<String>,
    /// The outputs to keep.
    pub outputs: Vec<String>,
    pub method: Method,
    pub timeout: Option<Duration>,
}

/// How the simulator is called.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub enum Method {
    Builtin(Builtin),
    Command {
        arguments: Vec<String>,
        /// The file that holds the answer, instead of standard output.
        output: Option<String>,
    },
}
