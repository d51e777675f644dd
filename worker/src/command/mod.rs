//! A simulator that is a program.

mod capture;
mod folder;
mod process;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::Path;

use calibrant_common::simulator::{Format, Keep, Program, Reader, Rule};
use calibrant_common::table::number;
use calibrant_common::{Method, Point, Simulator, Template};

use self::process::Finished;
use crate::extract::{dakota, extract, json};
use crate::{Outcome, Outputs, Package, Task};

const SMALL_FOLDER_BYTES: u64 = 64 << 20;

/// The files that are made for one run, by name.
pub fn inputs(package: &Package, task: &Task) -> Result<Vec<(String, Vec<u8>)>, String> {
    let simulator = &package.simulator;
    let Method::Command(program) = &simulator.method else { return Ok(Vec::new()) };
    let mut inputs =
        vec![(Program::PARAMETERS_FILE.to_owned(), parameters_json(simulator, &task.point).into_bytes())];
    if let Some(Reader { rule: Rule::Dakota(functions), .. }) = program.readers.first() {
        inputs.push((
            Program::DAKOTA_FILES[0].to_owned(),
            dakota::parameters(simulator, functions, task).into_bytes(),
        ));
    }
    for (file, path) in &program.templates {
        let content = &package.files.get(path).ok_or(format!("the template `{path}` is missing"))?.content;
        let filled = Template::parse(content, &simulator.parameters)
            .and_then(|template| template.fill(&task.point, &simulator.integers, task.run, task.seed));
        inputs.push((file.clone(), filled.map_err(|(line, cause)| format!("{path}:{line}: {cause}"))?));
    }
    Ok(inputs)
}

pub(crate) async fn run(package: &Package, program: &Program, task: &Task, work: &Path) -> Outcome {
    let simulator = &package.simulator;
    let unprepared = |error| format!("the run's folder could not be made in {}: {error}", work.display());
    let folder = match async {
        folder::prepare(work, task.run, &package.files, inputs(package, task)?).await.map_err(unprepared)
    }
    .await
    {
        Ok(folder) => folder,
        Err(cause) => return Outcome::failed(cause),
    };
    let mut arguments: Vec<String> =
        program.arguments.iter().map(|argument| substitute(argument, simulator, &task.point)).collect();
    if let Some(program) =
        arguments.first_mut().filter(|program| package.files.contains_key(program.trim_start_matches("./")))
    {
        *program = folder.path().join(&program).to_string_lossy().into_owned();
    }

    let mut outcome = Outcome::default();
    match process::run(&arguments, folder.path(), &program.stdin, task, simulator.timeout).await {
        Err(cause) => outcome.failure = Some(cause),
        Ok(finished) => {
            (outcome.log, outcome.terminated) = (finished.log(), finished.terminated);
            let answer = match &finished.failure {
                Some(cause) => Err(cause.clone()),
                // Reading may take seconds, in which heartbeats must go on.
                None => tokio::task::block_in_place(|| {
                    answer(&finished, &program.readers, folder.path(), &simulator.outputs)
                }),
            };
            outcome.settle(simulator, answer);
        }
    }
    let most_bytes = match (simulator.keep, outcome.failure.is_some()) {
        (Keep::All, _) | (Keep::Failed, true) => Some(u64::MAX),
        (Keep::SmallFailed, true) => Some(SMALL_FOLDER_BYTES),
        _ => None,
    };
    outcome.folder = folder::finish(folder, most_bytes).await;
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

fn answer(
    finished: &Finished,
    readers: &[Reader],
    folder: &Path,
    wanted: &[String],
) -> Result<Outputs, String> {
    let (mut outputs, mut texts) = (Outputs::new(), HashMap::new());
    for Reader { file, rule } in readers {
        if (file, rule) == (&None, &Rule::All(Format::Json)) {
            match finished.stdout.last_object() {
                Some(object) => outputs.extend(json::flatten(&object)),
                None if readers.len() > 1 => {}
                None => return Err("the simulator exited with 0, but printed no line with a JSON object; to read other text, give `output` or `extract`".to_owned()),
            }
            continue;
        }
        let text = match texts.entry(file) {
            Entry::Occupied(text) => text.into_mut(),
            Entry::Vacant(slot) => slot.insert(
                file.as_ref().map_or_else(|| finished.stdout.whole(), |path| folder::read(folder, path))?,
            ),
        };
        outputs.extend(extract(rule, file.as_deref().unwrap_or("standard output"), text, wanted)?);
    }
    Ok(outputs)
}
