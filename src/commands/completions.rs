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
