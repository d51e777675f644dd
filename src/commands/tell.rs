use std::path::{Path, PathBuf};

use calibrant_common::study::KnownRun;
use calibrant_common::table::Table;
use calibrant_common::{InputError, Study};
use calibrant_proto::v1::{self, TellRequest};
use clap::Args;

use super::local::{Local, through_coordinator};
use super::remote::Client;
use crate::display::{counted, note};
use crate::failure::Failure;

/// Give a study the results of runs that you made yourself
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant tell study.toml runs.csv --withdraw 7,8")]
pub(crate) struct Tell {
    #[command(flatten)]
    local: Local,
    /// A table with the parameters and outputs, and if you like `run` and `status`
    #[arg(value_name = "RUNS.csv", required_unless_present = "withdraw")]
    runs: Option<PathBuf>,
    /// Suggested runs that will not be made
    #[arg(long, value_name = "RUN,…", value_delimiter = ',')]
    withdraw: Vec<u64>,
}

impl Tell {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let (study, folder) = self.local.load()?;
        let (lines, results): (Vec<usize>, Vec<v1::Told>) = self
            .runs
            .as_deref()
            .map(|path| read(path, &study))
            .transpose()?
            .unwrap_or_default()
            .into_iter()
            .unzip();
        let withdrawn = self.withdraw.len();
        let request = TellRequest { study: study.name.clone(), results, withdraw: self.withdraw };
        let answer = through_coordinator(&study, &folder, async |client: &mut Client| {
            // The API counts results, where the user has a file's lines.
            let placed = |status: tonic::Status| {
                let (number, cause) = status.message().strip_prefix("result ")?.split_once(": ")?;
                let line = lines.get(number.parse::<usize>().ok()?.checked_sub(1)?)?;
                Some(InputError::new(format_args!("{}:{line}", self.runs.as_ref()?.display()), cause).into())
            };
            client.tell(request).await.map_err(|status| placed(status.clone()).unwrap_or(status.into()))
        });
        let new = answer.await?.into_inner().new as usize;
        note(format!("Took {}; {} had been told before.", counted(new, "new result"), lines.len() - new));
        if withdrawn > 0 {
            note(format!("Withdrew {}.", counted(withdrawn, "run")));
        }
        Ok(())
    }
}

/// The results in a table, each with its line. A row whose outputs are all empty, and which has no
/// `status`, is a run that is yet to be made.
fn read(path: &Path, study: &Study) -> Result<Vec<(usize, v1::Told)>, InputError> {
    let table = Table::open(path, &study.columns())?;
    let (runs, numbers, status) =
        (KnownRun::read(&table, &study.space, &study.outputs)?, table.find("run")?, table.find("status")?);
    let columns: Vec<usize> =
        study.outputs.iter().map(|name| table.column(name)).collect::<Result<_, _>>()?;
    let mut results = Vec::new();
    for (row, run) in table.rows.iter().zip(runs) {
        let number = numbers.map(|column| table.optional_number(row, column)).transpose()?.flatten();
        if number.is_some_and(|number| number < 1.0 || number.fract() != 0.0) {
            return Err(table.fault(row, "`run` must be the number of a suggested run, or empty"));
        }
        if columns.iter().chain(&status).any(|&column| !row.cell(column).is_empty()) {
            let outputs = study.outputs.iter().cloned().zip(run.outputs).collect();
            results.push((
                row.line,
                v1::Told {
                    run: number.unwrap_or(0.0) as u64,
                    point: Some(v1::Point { values: run.point.0 }),
                    outputs,
                },
            ));
        }
    }
    Ok(results)
}
