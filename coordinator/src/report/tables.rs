//! A stage's findings, and the failed runs, as tables.

use calibrant_common::rounded;
use calibrant_common::study::Goal;
use calibrant_proto::v1::{Attempt, Outcome};
use maud::{Markup, html};
use serde_json::Value;

use super::axis::{brief, labelled};
use super::{Scene, number};

const MOST_ROWS: usize = 100;
const MOST_FAILURES: usize = 10;
const LOG_LINES: usize = 12;

pub(super) fn table(header: &[&str], rows: Vec<Vec<String>>) -> Markup {
    html! {
        table {
            tr { @for title in header { th { (title) } } }
            @for row in rows.iter().take(MOST_ROWS) { tr { @for cell in row { td { (cell) } } } }
        }
        @if rows.len() > MOST_ROWS { p { "The result files hold the other " (rows.len() - MOST_ROWS) " rows." } }
    }
}

/// The median and the 90% interval, in enough digits to tell them apart.
fn interval(found: &Value) -> [String; 2] {
    let [low, median, high] = ["q05", "q50", "q95"].map(|key| number(&found[key]));
    let place = Some((high - low).log10().floor()).filter(|place| place.is_finite());
    let text = |value: f64| {
        let digits = place.map_or(4.0, |place| (value.abs().log10().floor() - place + 3.0).clamp(1.0, 15.0));
        rounded(value, digits as usize).replace('-', "−")
    };
    [text(median), format!("{} to {}", text(low), text(high))]
}

/// A row for each entry of one of the stage's findings.
fn entries(scene: &Scene, key: &str, header: &[&str], cells: impl Fn(&Value) -> Vec<String>) -> Markup {
    let row = |(name, found): (&String, &Value)| [vec![labelled(scene.study, name)], cells(found)].concat();
    scene.found(key).as_object().map_or(html! {}, |found| table(header, found.iter().map(row).collect()))
}

pub(super) fn findings(scene: &Scene) -> Markup {
    let text = |value: &Value| value.as_str().map_or_else(|| brief(number(value), 3), str::to_owned);
    let percent = |value: &Value| format!("{:.0}%", 100.0 * number(value));
    let main = match scene.goal {
        Goal::Calibrate => entries(scene, "posterior", &["Parameter", "Median", "90% interval"], |found| {
            interval(found).to_vec()
        }),
        Goal::HistoryMatch => {
            entries(scene, "ranges", &["Parameter", "Median of the region", "Its central 90%"], |found| {
                interval(found).to_vec()
            })
        }
        Goal::Screen => entries(scene, "inputs", &["Parameter", "Effect", "μ*", "σ", "Most on"], |found| {
            ["effect", "mu_star", "sigma", "output"].map(|key| text(&found[key])).to_vec()
        }),
        Goal::Emulate => entries(
            scene,
            "emulators",
            &["Output", "Typical error", "95% intervals hold", "Check"],
            |found| vec![text(&found["rmse"]), percent(&found["coverage"]), text(&found["verdict"])],
        ),
        Goal::Optimise => optima(scene),
    };
    let header =
        ["Forecast", "Median", "90% interval", "Variance: parameters", "emulator", "noise", "discrepancy"];
    let forecast = entries(scene, "forecast", &header, |found| {
        let shares = ["parameters", "emulator", "noise", "discrepancy"]
            .map(|part| percent(&found[format!("{part}_share")]));
        interval(found).into_iter().chain(shares).collect()
    });
    html! { (main) (forecast) }
}

fn optima(scene: &Scene) -> Markup {
    let (best, peaks, output) = (scene.found("best"), scene.found("optima"), scene.found("output"));
    let all: Vec<&Value> =
        [&best].into_iter().chain(peaks.as_array().into_iter().flatten().take(4)).collect();
    let row = |name: &str, value: &dyn Fn(&Value) -> f64| {
        [labelled(scene.study, name)].into_iter().chain(all.iter().map(|one| brief(value(one), 5))).collect()
    };
    let mut rows = vec![row(output.as_str().unwrap_or_default(), &|one| number(&one["value"]))];
    rows.extend(scene.study.space.names().map(|name| row(name, &|one| number(&one["parameters"][name]))));
    table(&["", "Best run", "Emulated optimum", "Second", "Third", "Fourth"][..1 + all.len()], rows)
}

pub(super) fn failures(attempts: &[Attempt]) -> Markup {
    let failed: Vec<&Attempt> = attempts.iter().filter(|one| one.outcome() == Outcome::Failed).collect();
    html! {
        @if !failed.is_empty() { h3 { "Failed attempts" } }
        @for attempt in failed.iter().rev().take(MOST_FAILURES) {
            @let lines: Vec<&str> = attempt.log.lines().collect();
            p { b { "Run " (attempt.run) } ", on " (attempt.worker) ": " (attempt.message) }
            @if !lines.is_empty() { pre { (lines[lines.len().saturating_sub(LOG_LINES)..].join("\n")) } }
        }
        @if failed.len() > MOST_FAILURES { p { "These are the last " (MOST_FAILURES) " of " (failed.len()) ". “calibrant logs” shows them all." } }
    }
}
