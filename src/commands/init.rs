use std::io::Write;
use std::path::PathBuf;

use clap::Args;

use crate::display::note;
use crate::failure::Failure;

const FILES: [(&str, &str); 2] =
    [("study.toml", include_str!("starter/study.toml")), ("model.sh", include_str!("starter/model.sh"))];

/// Write a starter study, with a small simulator that runs as it is
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant init first")]
pub(crate) struct Init {
    /// Where to write it
    #[arg(default_value = ".")]
    folder: PathBuf,
}

impl Init {
    pub(super) fn execute(self) -> Result<(), Failure> {
        let paths = FILES.map(|(name, _)| self.folder.join(name));
        if let Some(path) = paths.iter().find(|path| path.exists()) {
            return Err(Failure::bad_input(format!(
                "{} exists already; name another folder",
                path.display()
            )));
        }
        for (path, (_, content)) in paths.iter().zip(FILES) {
            std::fs::create_dir_all(&self.folder)
                .and_then(|()| std::fs::File::create_new(path)?.write_all(content.as_bytes()))
                .map_err(|error| Failure::bad_input(format!("{}: {error}", path.display())))?;
        }
        let study = paths[0].display();
        note(format!(
            "Wrote {study} and {}. Next:\n  calibrant check {study}\n  calibrant run {study}",
            paths[1].display()
        ));
        Ok(())
    }
}
