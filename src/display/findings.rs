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
        "screened" => "every parameter has been judged",
        "empty" => "nothing matches",
        "forecasts-stable" => "its forecasts no longer change",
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
    if stage["ranges"].is_object() {
        let (volume, error) =
            (rounded(figure(&stage["volume"]), 3), rounded(figure(&stage["volume_error"]), 1));
        lines.push(marginals(&stage["ranges"]).to_string());
        lines.push(format!(
            "Non-implausible share of the box: {volume} ± {error}, after {} waves",
            stage["waves"]
        ));
        lines.push(format!(
            "Share of it that may be wrong: {}",
            rounded(figure(&stage["remaining_uncertainty"]), 2)
        ));
    }
    if goal == "emulate" {
        lines.push(emulators(&stage["emulators"]).to_string());
        lines.push(format!(
            "Remaining uncertainty: {} of the worst output's spread",
            rounded(figure(&stage["remaining_uncertainty"]), 2)
        ));
    }
    if stage["inputs"].is_object() {
        lines.push(table("parameter", &stage["inputs"], &["effect", "mu_star", "sigma", "output"]));
    }
    if stage["best"].is_object() {
        lines.extend(optima(stage));
    }
    for (name, size) in stage["errors"].as_object().into_iter().flatten() {
        lines.push(format!("Estimated {}: {}", name.replace('_', " "), rounded(figure(size), 3)));
    }
    if stage["checks"].is_object() {
        let checks = &stage["checks"];
        lines.push(format!(
            "On {} check runs, the emulator's 95% intervals held {:.0}% of the outputs.",
            checks["runs"],
            100.0 * figure(&checks["coverage"])
        ));
    }
    if stage["forecast"].is_object() {
        lines.push(format!("\n{}", table("forecast", &stage["forecast"], &["mean", "sd", "q05", "q95"])));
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

/// Some fields of the first hundred entries.
fn table(title: &str, entries: &Value, keys: &[&str]) -> String {
    let mut grid = Grid::new(&[&[title], keys].concat());
    for (name, entry) in entries.as_object().into_iter().flatten().take(100) {
        let cell =
            |key: &&str| entry[*key].as_str().map_or_else(|| rounded(figure(&entry[*key]), 4), str::to_owned);
        grid.row([name.clone()].into_iter().chain(keys.iter().map(cell)).collect());
    }
    grid.to_string()
}

fn optima(stage: &Value) -> Vec<String> {
    let describe = |one: &Value| {
        let each = one["parameters"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| format!("{name} = {}", rounded(figure(value), 5)));
        format!(
            "{} = {}{} at {}",
            text(&stage["output"]),
            rounded(figure(&one["value"]), 6),
            one["sd"].as_f64().map_or(String::new(), |sd| format!(" ± {}", rounded(sd, 2))),
            each.collect::<Vec<_>>().join(", ")
        )
    };
    let peaks = stage["optima"].as_array().map_or(&[][..], Vec::as_slice);
    let mut lines = vec![
        format!("Best run: {}", describe(&stage["best"])),
        "The optimum may lie near, by the emulator:".to_owned(),
    ];
    lines.extend(peaks.iter().take(5).map(|peak| format!("  {}", describe(peak))));
    lines
}

fn marginals(parameters: &Value) -> Grid {
    let mut grid = Grid::new(&["parameter", "mean", "sd", "5%", "median", "95%"]);
    for (name, marginal) in parameters.as_object().into_iter().flatten() {
        // Enough digits to show the spread, however narrow it is.
        let digits = Some((figure(&marginal["mean"]).abs() / figure(&marginal["sd"])).log10())
            .filter(|digits| digits.is_finite())
            .unwrap_or(2.0)
            .clamp(2.0, 13.0) as usize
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

/// The twenty least accurate, by leave-one-out.
fn emulators(outputs: &Value) -> Grid {
    let mut outputs: Vec<(&String, &Value)> = outputs.as_object().into_iter().flatten().collect();
    outputs.sort_by(|a, b| figure(&b.1["standardised_mse"]).total_cmp(&figure(&a.1["standardised_mse"])));
    let mut grid = Grid::new(&["output", "typical error", "95% coverage", "verdict"]);
    for (name, one) in outputs.into_iter().take(20) {
        grid.row(vec![
            name.clone(),
            rounded(figure(&one["rmse"]), 2),
            rounded(figure(&one["coverage"]), 2),
            text(&one["verdict"]).to_owned(),
        ]);
    }
    grid
}
