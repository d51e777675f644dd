//! Aids for shells and editors.

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::display::say;
use crate::failure::Failure;

/// Print a script that completes commands and flags in a shell
#[derive(Args)]
#[command(after_help = "Example:\n  source <(calibrant completions bash)")]
pub(crate) struct Completions {
    shell: Shell,
}

impl Completions {
    pub(super) fn execute(self) -> Result<(), Failure> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::Arguments::command(), "calibrant", &mut script);
        Ok(say(String::from_utf8_lossy(&script))?)
    }
}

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
