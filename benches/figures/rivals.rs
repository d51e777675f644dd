//! Calls the drivers in `benches/rivals`, for rivals that are installed.
//!
//! `RIVALS_PYTHON` names a Python that has them, and `RIVALS_RSCRIPT` an Rscript.

use std::process::Command;

use serde_json::Value;

use crate::Fallible;

/// The JSON that a driver prints for `task`; `None` if no interpreter is named.
pub(crate) fn ask(driver: &str, task: &Value) -> Fallible<Option<Value>> {
    let variable = if driver.ends_with(".R") { "RIVALS_RSCRIPT" } else { "RIVALS_PYTHON" };
    let Some(interpreter) = std::env::var_os(variable) else {
        println!("{driver} was not run, since {variable} is not set.");
        return Ok(None);
    };
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, task.to_string())?;
    let output = Command::new(interpreter)
        .arg(format!("{}/benches/rivals/{driver}", env!("CARGO_MANIFEST_DIR")))
        .arg(file.path())
        .output()?;
    if !output.status.success() {
        return Err(format!("{driver}: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(Some(serde_json::from_str(String::from_utf8(output.stdout)?.lines().last().unwrap_or(""))?))
}
