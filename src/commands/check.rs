use std::collections::HashSet;
use std::path::PathBuf;

use calibrant_common::table::number;
use calibrant_common::{Method, Study};
use calibrant_coordinator::Report;
use calibrant_worker::{Package, Task, inputs, simulate};
use clap::Args;

use super::interruption;
use crate::display::{Grid, counted, say};
use crate::failure::Failure;

/// The most outputs that are listed.
const SHOWN: usize = 40;

/// Validate a study, and try its simulator once
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant check study.toml")]
pub(crate) struct Check {
    /// The study file
    study: PathBuf,
}

impl Check {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let study = Study::load(&self.study)?;
        let sizes = [
            counted(study.space.dimension(), "parameter"),
            counted(study.observations.list.len(), "observation"),
            counted(study.previous_runs.len(), "previous run"),
            counted(study.stages.len(), "stage"),
        ];
        say(format!("{} is valid: {}.", self.study.display(), sizes.join(", ")))?;
        let Some(launch) = &study.launch else { return Ok(say("It has no simulator to try.")?) };

        let task = Task {
            run: 0,
            seed: 1,
            point: study.as_sent(study.space.point_at(&vec![0.5; study.space.dimension()])),
        };
        let mut sent = Grid::new(&["parameter", "sent"]);
        study
            .space
            .names()
            .zip(&task.point.0)
            .for_each(|(name, value)| sent.row(vec![name.to_owned(), number(*value)]));
        say(format!("\nTrying the simulator in the middle of the ranges.\n\n{sent}"))?;
        if !launch.files.is_empty() {
            say(format!(
                "Files sent: {}\n",
                launch.files.keys().take(SHOWN).cloned().collect::<Vec<_>>().join(", ")
            ))?;
        }
        let (package, work) = (
            Package { simulator: launch.simulator.clone(), files: launch.files.clone() },
            std::env::temp_dir(),
        );
        show_inputs(&package, &task)?;
        if !launch.unplaced().is_empty() {
            say(format!(
                "Warning: no template or argument has a place for `{}`.\n",
                launch.unplaced().join("`, `")
            ))?;
        }
        let outcome = tokio::select! {
            outcome = simulate(&package, &task, &work) => outcome,
            () = interruption()? => return Err(Failure::Interrupted),
        };

        if !outcome.outputs.is_empty() {
            let mut received = Grid::new(&["output", "came back", "observed"]);
            for (name, value) in outcome.outputs.iter().take(SHOWN) {
                let observed = study.observations.list.iter().find(|one| study.outputs[one.output] == *name);
                let observed = observed
                    .map(|one| crate::display::rounded(if one.log { one.value.exp() } else { one.value }, 6));
                let value = if value.is_nan() { "no value".to_owned() } else { number(*value) };
                received.row(vec![name.clone(), value, observed.unwrap_or_default()]);
            }
            say(received)?;
            if outcome.outputs.len() > SHOWN {
                say(format!("and {} more.\n", outcome.outputs.len() - SHOWN))?;
            }
        }
        let absences = outcome.absences(&launch.simulator, SHOWN).filter(|_| !outcome.outputs.is_empty());
        if let Some(message) = absences.or(outcome.failure) {
            let folder = outcome.folder.map(|folder| folder.display().to_string()).unwrap_or_default();
            return Err(Failure::failed(Report { message, log: outcome.log, folder, ..Report::default() }));
        }
        Ok(say(format!("The simulator works, and took {:.3} s.", outcome.duration.as_secs_f64()))?)
    }
}

/// Shows the lines of each input file that were made for this run.
fn show_inputs(package: &Package, task: &Task) -> Result<(), Failure> {
    for (name, content) in inputs(package, task).map_err(Failure::bad_input)? {
        let Method::Command(program) = &package.simulator.method else { continue };
        let template = program
            .templates
            .iter()
            .find(|(file, _)| *file == name)
            .and_then(|(_, template)| package.files.get(template));
        let template = template.map(|file| String::from_utf8_lossy(&file.content)).unwrap_or_default();
        let (unchanged, content) =
            (template.lines().collect::<HashSet<&str>>(), String::from_utf8_lossy(&content));
        let lines = content.lines().zip(1..).filter(|(line, _)| !unchanged.contains(line)).take(SHOWN);
        let lines: String = lines
            .map(|(line, number)| format!("  {number:>4} | {}\n", &line[..line.floor_char_boundary(200)]))
            .collect();
        say(format!("{name}{}:\n{lines}", if name == program.stdin { " (standard input)" } else { "" }))?;
    }
    Ok(())
}
