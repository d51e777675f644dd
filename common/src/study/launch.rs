//! `[simulator]`: how a run is started, and the files that it needs.

use std::time::Duration;

use serde::Deserialize;

use super::Source;
use crate::bundle::{Collector, tidy};
use crate::names::name_fault;
use crate::{Builtin, Files, InputError, Method, Simulator, Space, did_you_mean, is_contained};

#[derive(Debug, Clone, PartialEq)]
pub struct Launch {
    pub simulator: Simulator,
    /// What is put in each run's folder.
    pub files: Files,
    pub retries: u32,
    /// What a worker must have to take the study's runs.
    pub labels: Vec<String>,
}

/// How to call the simulator.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Section {
    /// The program and its arguments, run without a shell. `{name}` becomes a parameter's value.
    command: Option<Vec<String>>,
    /// A built-in test simulator.
    builtin: Option<Builtin>,
    /// Files and folders to put in each run's folder.
    #[serde(default)]
    files: Vec<String>,
    /// How long a run may take, such as "10m" or "2h 30m".
    timeout: Option<Span>,
    /// How often a failed run is tried again.
    retries: Option<u32>,
    /// The file in which the simulator leaves its answer, instead of on standard output.
    output: Option<String>,
    /// Only workers with all these labels take the study's runs.
    #[serde(default)]
    labels: Vec<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a length of time such as \"10m\", or a number of seconds")]
enum Span {
    Seconds(f64),
    Text(String),
}

impl Span {
    fn read(&self, source: &Source, key: &str) -> Result<Duration, InputError> {
        let duration = match self {
            Self::Seconds(seconds) => Duration::try_from_secs_f64(*seconds).ok(),
            Self::Text(text) => humantime::parse_duration(text).ok(),
        };
        let sensible = duration.filter(|duration| !duration.is_zero() && duration.as_secs() <= 366 * 86_400);
        let cause = || {
            format!(
                "`{key}` must be a time above zero and up to a year, such as \"90s\", \"10m\" or \"2h 30m\""
            )
        };
        sensible.ok_or_else(|| source.fault(&["simulator", key], cause()))
    }
}

impl Section {
    pub(super) fn known_outputs(&self) -> Vec<String> {
        self.builtin.map(Builtin::outputs).unwrap_or_default()
    }

    pub(super) fn read(
        self,
        source: &Source,
        collector: &mut Collector,
        space: &Space,
        outputs: &[String],
    ) -> Result<Launch, InputError> {
        let mut files = Files::new();
        let method = match (self.builtin, &self.command) {
            (Some(builtin), None) => {
                source.check(&["simulator", "builtin"], builtin_fault(builtin, space, outputs))?;
                let alone = self.files.is_empty() && self.output.is_none();
                source.require(
                    alone,
                    &["simulator", "builtin"],
                    "`files` and `output` belong with a `command`",
                )?;
                Method::Builtin(builtin)
            }
            (None, Some(arguments)) => {
                let named = arguments.first().is_some_and(|program| !program.is_empty())
                    && !arguments.concat().contains('\0');
                source.require(
                    named,
                    &["simulator", "command"],
                    "`command` is a program and its arguments, such as [\"python3\", \"model.py\"]",
                )?;
                let output = self.output.as_deref().map(tidy);
                let inside = output.as_deref().is_none_or(is_contained);
                source.require(
                    inside,
                    &["simulator", "output"],
                    "`output` must be a path inside the run's folder",
                )?;
                files = self.collect(source, collector, arguments, output.as_slice())?;
                Method::Command { arguments: arguments.clone(), output }
            }
            _ => return Err(source.fault(&["simulator"], "give exactly one of `command` and `builtin`")),
        };
        source.check(&["simulator", "labels"], self.labels.iter().find_map(|label| name_fault(label)))?;
        let retries = self.retries.unwrap_or(1);
        source.require(retries <= 100, &["simulator", "retries"], "`retries` must be from 0 to 100")?;
        let simulator = Simulator {
            parameters: space.names().map(str::to_owned).collect(),
            outputs: outputs.to_vec(),
            method,
            timeout: self.timeout.map(|timeout| timeout.read(source, "timeout")).transpose()?,
        };
        Ok(Launch { simulator, files, retries, labels: self.labels })
    }

    /// The listed files and those that the command names, but never one that a run must write.
    fn collect(
        &self,
        source: &Source,
        collector: &mut Collector,
        arguments: &[String],
        written: &[String],
    ) -> Result<Files, InputError> {
        let mut paths: Vec<(&str, String)> = Vec::new();
        let outside = |path: &str| {
            format!(
                "`{path}` is outside the study's folder, so it cannot travel with the study; move it there, or give the simulator an absolute path that the workers have"
            )
        };
        for listed in &self.files {
            let path = tidy(listed);
            source.require(
                path.is_empty() || is_contained(&path),
                &["simulator", "files"],
                outside(listed),
            )?;
            let found =
                collector.list(&path).map_err(|cause| source.fault(&["simulator", "files"], cause))?;
            paths.extend(found.into_iter().map(|path| ("files", path)));
        }
        let named =
            arguments.iter().filter(|argument| !argument.starts_with('/') && collector.has_file(argument));
        paths.extend(named.map(|argument| ("command", tidy(argument))));

        let mut files = Files::new();
        for (key, path) in paths {
            source.require(is_contained(&path), &["simulator", key], outside(&path))?;
            if !written.contains(&path) && path != "parameters.json" {
                let file = collector.read(&path).map_err(|cause| source.fault(&["simulator", key], cause))?;
                files.insert(path, file);
            }
        }
        Ok(files)
    }
}

fn builtin_fault(builtin: Builtin, space: &Space, outputs: &[String]) -> Option<String> {
    let (parameters, known) = (builtin.parameters(), builtin.outputs());
    if parameters.len() != space.dimension()
        || !space.names().all(|name| parameters.iter().any(|other| other == name))
    {
        return Some(format!("this simulator's parameters are `{}`", parameters.join("`, `")));
    }
    let unknown = outputs.iter().find(|name| !known.contains(name))?;
    Some(format!(
        "this simulator has no output `{unknown}`{}",
        did_you_mean(unknown, known.iter().map(String::as_str))
    ))
}
