//! A stage's findings, and the failed runs, as tables.

use calibrant_common::rounded;
use calibrant_planner::findings::{Answer, Marginal, Named, Optimisation, Optimum};
use maud::{Markup, html};

use crate::axis::{brief, labelled};
use crate::{Attempt, Outcome, StageView};

const MOST_ROWS: usize = 100;
const MOST_FAILURES: usize = 10;
const LOG_LINES: usize = 12;

/// The first rows of a table of text.
pub fn table(header: &[&str], rows: Vec<Vec<String>>) -> Markup {
    html! {
        table {
            tr { @for title in header { th { (title) } } }
            @for row in rows.iter().take(MOST_ROWS) { tr { @for cell in row { td { (cell) } } } }
        }
        @if rows.len() > MOST_ROWS { p { "The result files hold the other " (rows.len() - MOST_ROWS) " rows." } }
    }
}

/// The median and the 90% interval, in enough digits to tell them apart.
fn interval([low, median, high]: [f64; 3]) -> [String; 2] {
    let place = Some((high - low).log10().floor()).filter(|place| place.is_finite());
    let text = |value: f64| {
        let digits = place.map_or(4.0, |place| (value.abs().log10().floor() - place + 3.0).clamp(1.0, 15.0));
        rounded(value, digits as usize).replace('-', "−")
    };
    [text(median), format!("{} to {}", text(low), text(high))]
}

/// A row for each of `found`, and nothing if there are none.
fn entries<T>(
    view: &StageView,
    found: &Named<T>,
    header: &[&str],
    cells: impl Fn(&T) -> Vec<String>,
) -> Markup {
    let row = |(name, one): (&String, &T)| [vec![labelled(view.study, name)], cells(one)].concat();
    html! { @if !found.is_empty() { (table(header, found.iter().map(row).collect())) } }
}

pub(crate) fn findings(view: &StageView) -> Markup {
    let percent = |share: f64| format!("{:.0}%", 100.0 * share);
    let quantiles = |one: &Marginal| interval([one.q05, one.q50, one.q95]).to_vec();
    let main = match &view.findings().answer {
        Answer::Calibration(calibration) => {
            entries(view, &calibration.posterior, &["Parameter", "Median", "90% interval"], quantiles)
        }
        Answer::HistoryMatch(matched) => entries(
            view,
            &matched.ranges,
            &["Parameter", "Median of the region", "Its central 90%"],
            quantiles,
        ),
        Answer::Screening(screening) => {
            entries(view, &screening.inputs, &["Parameter", "Effect", "μ*", "σ", "Most on"], |one| {
                vec![
                    one.effect.name().to_owned(),
                    brief(one.mu_star, 3),
                    brief(one.sigma, 3),
                    one.output.clone(),
                ]
            })
        }
        Answer::Emulation(emulation) => {
            let header = ["Output", "Typical error", "95% intervals hold", "Check"];
            entries(view, &emulation.emulators, &header, |one| {
                vec![brief(one.rmse, 3), percent(one.coverage), one.verdict.name().to_owned()]
            })
        }
        Answer::Optimisation(optimisation) => optima(view, optimisation),
    };
    let header =
        ["Forecast", "Median", "90% interval", "Variance: parameters", "emulator", "noise", "discrepancy"];
    let forecast = entries(view, &view.findings().forecast, &header, |one| {
        let shares = [one.parameters_share, one.emulator_share, one.noise_share, one.discrepancy_share];
        interval([one.q05, one.q50, one.q95]).into_iter().chain(shares.map(percent)).collect()
    });
    html! { (main) (forecast) }
}

fn optima(view: &StageView, optimisation: &Optimisation) -> Markup {
    let peaks = ["Emulated optimum", "Second", "Third", "Fourth"].into_iter().zip(&optimisation.optima);
    let (titles, all): (Vec<&str>, Vec<&Optimum>) =
        optimisation.best.iter().map(|best| ("Best run", best)).chain(peaks).unzip();
    let row = |name: &str, value: &dyn Fn(&Optimum) -> f64| {
        [labelled(view.study, name)].into_iter().chain(all.iter().map(|one| brief(value(one), 5))).collect()
    };
    let parameter = |name| row(name, &|one| one.parameters.get(name).copied().unwrap_or(f64::NAN));
    let mut rows = vec![row(&optimisation.output, &|one| one.value)];
    rows.extend(view.study.space.names().map(parameter));
    table(&[vec![""], titles].concat(), rows)
}

pub(crate) fn failures(attempts: &[Attempt]) -> Markup {
    let failed: Vec<&Attempt> = attempts.iter().filter(|one| one.outcome == Outcome::Failed).collect();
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
