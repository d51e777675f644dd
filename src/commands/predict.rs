use std::io::Write;
use std::path::PathBuf;

use calibrant_common::table::{Table, Writer};
use calibrant_common::{Point, Study, limits};
use calibrant_coordinator::Predictor;
use calibrant_proto::v1;
use clap::Args;

use super::local::{Client, Local, Runs};
use crate::failure::Failure;

/// Ask the emulator about some points, and print CSV
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant predict study.toml --at points.csv > predictions.csv")]
pub(crate) struct Predict {
    #[command(flatten)]
    local: Local,
    /// A table with a column for each parameter
    #[arg(long, value_name = "POINTS.csv")]
    at: PathBuf,
}

enum Oracle {
    Here(Box<Predictor>),
    Live(Client),
}

impl Predict {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let (study, runs) = self.local.read().await?;
        let points = Table::open(&self.at, &study.space.names().collect::<Vec<_>>())?.points(&study.space)?;
        let mut oracle = match runs {
            Runs::Here(record) => Oracle::Here(Box::new(Predictor::new(&record)?)),
            Runs::Live(client) => Oracle::Live(client),
        };
        let mut writer = Writer::new(std::io::stdout(), header(&study))?;
        for points in points.chunks(limits::predicted_points(study.outputs.len())) {
            for (point, prediction) in points.iter().zip(oracle.ask(&study, points).await?) {
                write_row(&mut writer, &study, point, &prediction)?;
            }
        }
        Ok(writer.finish()?)
    }
}

impl Oracle {
    async fn ask(&mut self, study: &Study, points: &[Point]) -> Result<Vec<v1::Prediction>, Failure> {
        match self {
            Self::Here(predictor) => Ok(predictor.predict(points)),
            Self::Live(client) => {
                let points = points.iter().map(|point| v1::Point { values: point.0.clone() }).collect();
                let response = client
                    .predict(v1::PredictRequest { study: study.name.clone(), points })
                    .await?
                    .into_inner();
                if response.outputs != study.outputs || !study.space.names().eq(&response.parameters) {
                    return Err(Failure::bad_input(
                        "the running study has other parameters or outputs than this file",
                    ));
                }
                Ok(response.predictions)
            }
        }
    }
}

fn header(study: &Study) -> Vec<String> {
    let mut header: Vec<String> = study.space.names().map(str::to_owned).collect();
    header.extend(study.outputs.iter().flat_map(|name| [format!("{name}.mean"), format!("{name}.sd")]));
    if !study.observations.list.is_empty() {
        header.extend(["log_likelihood", "implausibility", "non_implausible"].map(str::to_owned));
    }
    header
}

fn write_row(
    writer: &mut Writer<impl Write>,
    study: &Study,
    point: &Point,
    prediction: &v1::Prediction,
) -> std::io::Result<()> {
    writer.numbers(&point.0)?;
    prediction.means.iter().zip(&prediction.sds).try_for_each(|(mean, sd)| writer.numbers(&[*mean, *sd]))?;
    if !study.observations.list.is_empty() {
        writer.numbers(
            &[prediction.log_likelihood, prediction.implausibility].map(|value| value.unwrap_or(f64::NAN)),
        )?;
        writer
            .text(prediction.non_implausible.map_or("", |verdict| if verdict { "true" } else { "false" }))?;
    }
    writer.end_row()
}
