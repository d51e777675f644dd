use calibrant_common::table::Writer;
use calibrant_coordinator::Scrutiny;
use clap::Args;

use super::local::{Local, output_named};
use crate::display::note;
use crate::failure::Failure;

/// Print how much each parameter matters to each output, as CSV: Sobol indices and relevance
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant sensitivity study.toml --output peak")]
pub(crate) struct Sensitivity {
    #[command(flatten)]
    local: Local,
    /// Only this output; may be given several times
    #[arg(long, value_name = "NAME")]
    output: Vec<String>,
}

const COLUMNS: [&str; 8] =
    ["first", "first_q05", "first_q95", "total", "total_q05", "total_q95", "length", "relevance"];

impl Sensitivity {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let record = self.local.read().await?;
        let study = &*record.study;
        let names = if self.output.is_empty() { &study.outputs } else { &self.output };
        let outputs: Vec<usize> =
            names.iter().map(|name| output_named(study, name)).collect::<Result<_, _>>()?;
        let scrutiny = Scrutiny::new(&record)?;
        let mut writer = Writer::new(std::io::stdout(), ["output", "parameter"].into_iter().chain(COLUMNS))?;
        for (name, output) in names.iter().zip(outputs) {
            let Some(found) = scrutiny.sensitivity(output) else {
                note(format!("`{name}` has too few usable values, and is left out."));
                continue;
            };
            for parameter in study.space.names() {
                writer.text(name)?;
                writer.text(parameter)?;
                writer
                    .numbers(&COLUMNS.map(|column| found[parameter][column].as_f64().unwrap_or(f64::NAN)))?;
                writer.end_row()?;
            }
        }
        Ok(writer.finish()?)
    }
}
