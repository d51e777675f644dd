use clap::Args;

use crate::display::say;
use crate::failure::Failure;

/// Print the study file's JSON Schema, with which editors check and complete it
#[derive(Args)]
#[command(
    after_help = "Example:\n  calibrant schema > study.schema.json\n\nThen begin the study file with the line\n  #:schema study.schema.json"
)]
pub(crate) struct Schema;

impl Schema {
    pub(super) fn execute(self) -> Result<(), Failure> {
        Ok(say(format!("{:#}", calibrant_common::study::schema()))?)
    }
}
