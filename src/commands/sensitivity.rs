use calibrant_common::table::Writer;
use calibrant_planner::sensitivities;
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
        let found = sensitivities(&record, &outputs)?;
        let mut writer = Writer::new(std::io::stdout(), ["output", "parameter"].into_iter().chain(COLUMNS))?;
        for (name, found) in names.iter().zip(found) {
            let Some(found) = found else {
                note(format!("`{name}` has too few usable values, and is left out."));
                continue;
            };
            for (parameter, one) in study.space.names().zip(found) {
                writer.text(name)?;
                writer.text(parameter)?;
                for index in [one.first, one.total] {
                    writer.numbers(&[index.estimate, index.interval.0, index.interval.1])?;
                }
                writer.numbers(&[one.length.unwrap_or(f64::NAN), one.relevance])?;
                writer.end_row()?;
            }
        }
        Ok(writer.finish()?)
    }
}
