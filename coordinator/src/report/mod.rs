//! `report.html`, and the live page that shows the same. Templates escape all text.

mod axis;
mod chart;
mod density;
mod figures;
pub(crate) mod live;
mod scene;
mod tables;
mod verdicts;

use calibrant_common::study::Goal;
use calibrant_proto::v1::Attempt;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::Value;

use self::scene::Scene;
use crate::planner::{UNFINISHED, with_estimated_errors};
use crate::{StudyRecord, provisional};

pub const FILE: &str = "report.html";
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; img-src data:; connect-src 'self'";
/// Of a study with more stages, the last so many are drawn.
const MOST_STAGES: usize = 6;

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or(f64::NAN)
}

/// The report's name and content. A stage that is under way is shown as it stands.
pub fn file(record: &StudyRecord, attempts: &[Attempt]) -> (&'static str, Vec<u8>) {
    (FILE, page(&record.study.name, body(record, attempts), "").into_string().into_bytes())
}

fn page(title: &str, body: Markup, script: &'static str) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { (body) script { (PreEscaped(include_str!("save.js"))) (PreEscaped(script)) } }
        }
    }
}

fn body(record: &StudyRecord, attempts: &[Attempt]) -> Markup {
    let ended = provisional(record);
    let (record, (succeeded, failed)) = (&*with_estimated_errors(&ended), record.tally(None));
    let scenes: Vec<Scene> =
        (0..record.stage()).rev().take(MOST_STAGES).filter_map(|stage| Scene::new(record, stage)).collect();
    html! {
        h1 { (record.study.name) }
        p.state { "State: " (record.phase.name()) ". Runs: " (succeeded) " succeeded, " (failed) " failed. Calibrant " (env!("CARGO_PKG_VERSION")) ", seed " (record.study.seed) "." }
        @if !record.message.is_empty() { pre { (record.message) } }
        @if scenes.is_empty() { p { "There are too few results for an answer." } }
        @for (place, scene) in scenes.iter().enumerate() { (stage(scene, place == 0)) }
        @if record.stage() > MOST_STAGES { p { "summary.json holds the earlier stages." } }
        @if let Some(timeline) = figures::timeline(attempts) { h2 { "The runs" } (timeline.draw()) (tables::failures(attempts)) }
    }
}

fn stage(scene: &Scene, is_last: bool) -> Markup {
    let title = match scene.goal {
        Goal::Screen => "which parameters matter",
        Goal::Emulate => "an emulator of the simulator",
        Goal::HistoryMatch => "the parameters that could match",
        Goal::Calibrate => "the parameters that fit",
        Goal::Optimise => "the best parameters",
    };
    let verdicts = verdicts::verdicts(scene);
    html! {
        section {
            h2 {
                @if is_last { "The answer" } @else { "Stage " (scene.stage + 1) }
                @if scene.conclusion.stopped_because == UNFINISHED { " so far" }
                ": " (title)
            }
            (tables::findings(scene))
            dl {
                @for verdict in &verdicts { div class=(verdict.grade.name()) { dt { (verdict.question) } dd { (verdict.answer) } } }
                @if is_last { div { dt { "What next?" } dd { (verdicts::next_step(scene, &verdicts)) } } }
            }
            @for warning in scene.conclusion.warnings.iter().take(20) { p.warning { (warning) } }
            @for figure in figures::of_stage(scene) { (figure.draw()) }
        }
    }
}
