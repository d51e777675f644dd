//! A simulator that is a program.

mod capture;
mod folder;
mod process;

use std::path::Path;

use calibrant_common::table::number;
use calibrant_common::{Point, Simulator};

use self::process::Finished;
use crate::{Outcome, Outputs, Package, Task, json};

const PARAMETERS_FILE: &str = "parameters.json";

pub(crate) async fn run(
    package: &Package,
    arguments: &[String],
    output: Option<&str>,
    task: &Task,
    work: &Path,
) -> Outcome {
    let simulator = &package.simulator;
    let parameters = parameters_json(simulator, &task.point);
    let folder = match folder::prepare(
        work,
        task.run,
        &package.files,
        vec![(PARAMETERS_FILE.to_owned(), parameters.into_bytes())],
    )
    .await
    {
        Ok(folder) => folder,
        Err(error) => {
            return Outcome::failed(format!(
                "the run's folder could not be made in {}: {error}",
                work.display()
            ));
        }
    };
    let mut arguments: Vec<String> =
        arguments.iter().map(|argument| substitute(argument, simulator, &task.point)).collect();
    if let Some(program) =
        arguments.first_mut().filter(|program| package.files.contains_key(program.trim_start_matches("./")))
    {
        *program = folder.path().join(&program).to_string_lossy().into_owned();
    }

    let mut outcome = Outcome::default();
    match process::run(&arguments, folder.path(), PARAMETERS_FILE, task, simulator.timeout).await {
        Err(cause) => outcome.failure = Some(cause),
        Ok(finished) => {
            (outcome.log, outcome.terminated) = (finished.log(), finished.terminated);
            let answer = match &finished.failure {
                Some(cause) => Err(cause.clone()),
                None => answer(&finished, output, folder.path()),
            };
            outcome.settle(simulator, answer);
        }
    }
    outcome.folder = folder::finish(folder, outcome.failure.is_some()).await;
    outcome
}

fn parameters_json(simulator: &Simulator, point: &Point) -> String {
    let field = |(name, value): (&String, &f64)| {
        format!("{}: {}", serde_json::Value::from(name.as_str()), number(*value))
    };
    format!("{{{}}}\n", simulator.parameters.iter().zip(&point.0).map(field).collect::<Vec<_>>().join(", "))
}

/// Replaces each `{name}` of a parameter, and leaves other braces alone.
fn substitute(argument: &str, simulator: &Simulator, point: &Point) -> String {
    let replace =
        |text: String, (name, value): (&String, &f64)| text.replace(&format!("{{{name}}}"), &number(*value));
    simulator.parameters.iter().zip(&point.0).fold(argument.to_owned(), replace)
}

fn answer(finished: &Finished, output: Option<&str>, folder: &Path) -> Result<Outputs, String> {
    let object = match output {
        Some(path) => json::parse(&folder::read(folder, path)?)
            .map_err(|error| format!("`{path}` is not JSON: {error}"))?,
        None => finished
            .stdout
            .last_object()
            .ok_or("the simulator exited with 0, but printed no line with a JSON object")?,
    };
    let mut outputs = Outputs::new();
    json::flatten("", &object, &mut outputs);
    Ok(outputs)
}
