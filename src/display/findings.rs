//! A study's summary in words and tables.

use serde_json::Value;

use super::{Grid, rounded};

pub(crate) fn findings(summary: &Value) -> String {
    let stages = summary["stages"].as_array().into_iter().flatten().enumerate();
    let finished = stages.filter(|(_, stage)| !stage["stopped_because"].is_null());
    finished.map(|(index, stage)| stage_findings(index + 1, stage)).collect::<Vec<_>>().join("\n")
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or("")
}

fn figure(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

fn stage_findings(number: usize, stage: &Value) -> String {
    let reason = match text(&stage["stopped_because"]) {
        "runs" => "its runs were spent",
        "tolerance" => "it reached its tolerance",
        "grid-exhausted" => "every combination of the integer parameters has been run",
        other => other,
    };
    let (runs, goal) = (&stage["runs"], text(&stage["goal"]));
    let mut lines = vec![format!(
        "\nStage {number} ({goal}) stopped because {reason}: {} succeeded, {} failed.\n",
        runs["succeeded"], runs["failed"]
    )];
    if stage["posterior"].is_object() {
        let fit = &stage["best_fit"];
        lines.push(marginals(&stage["posterior"]).to_string());
        lines.push(format!(
            "Remaining uncertainty: {} (0 is exact, and under 0.05 is good)",
            rounded(figure(&stage["remaining_uncertainty"]), 2)
        ));
        lines.push(format!(
            "Best fit: chi-square {} for {} observations",
            rounded(figure(&fit["chi_square"]), 3),
            fit["observations"]
        ));
        lines.push(format!("Effective sample size: {}", stage["effective_sample_size"]));
    }
    lines.extend(
        stage["warnings"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|warning| format!("Warning: {}", text(warning))),
    );
    lines.join("\n")
}

fn marginals(parameters: &Value) -> Grid {
    let mut grid = Grid::new(&["parameter", "mean", "sd", "5%", "median", "95%"]);
    for (name, marginal) in parameters.as_object().into_iter().flatten() {
        // Enough digits to show the spread, however narrow it is.
        let digits =
            (figure(&marginal["mean"]).abs() / figure(&marginal["sd"])).log10().clamp(2.0, 13.0).max(2.0)
                as usize
                + 2;
        let cell = |key: &str| {
            if key == "sd" {
                rounded(figure(&marginal[key]), 2)
            } else {
                rounded(figure(&marginal[key]), digits)
            }
        };
        grid.row([name.clone()].into_iter().chain(["mean", "sd", "q05", "q50", "q95"].map(cell)).collect());
    }
    grid
}
