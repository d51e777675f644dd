//! The runs' outputs against the observations, and the forecasts.

use calibrant_common::Study;
use calibrant_common::study::{Observation, stem};
use calibrant_planner::Ending;
use indexmap::IndexMap;

use crate::StageView;
use crate::axis::{Axis, labelled};
use crate::chart::{BLACK, Figure, ORANGE, Panel, RED, shade};

const MOST_PANELS: usize = 6;
/// In each wave.
const MOST_CURVES: usize = 25;
const MOST_WAVES: usize = 5;
/// Along one curve.
const MOST_POINTS: usize = 100;

/// Some runs, with their name and colour.
struct Wave<'a> {
    name: String,
    colour: String,
    endings: Vec<&'a Ending>,
}

/// The runs in the order that they ended, split at a history match's waves or else into quarters.
fn waves<'a>(view: &'a StageView) -> Vec<Wave<'a>> {
    let runs = view.runs();
    let last = runs.last().map_or(0, |(_, ending)| ending.order + 1);
    let mut ends: Vec<usize> = match view.history_match().map(|matched| &matched.by_wave) {
        Some(waves) => waves
            .iter()
            .rev()
            .step_by(waves.len().div_ceil(MOST_WAVES).max(1))
            .map(|wave| wave.runs)
            .rev()
            .collect(),
        None => (1..=4).map(|quarter| last * quarter / 4).collect(),
    };
    ends.insert(0, 0);
    ends.dedup();
    let wave = |(place, span): (usize, &[usize])| Wave {
        name: format!("runs {}–{}", span[0] + 1, span[1]),
        colour: shade(0.15 + 0.7 * place as f64 / (ends.len() - 2).max(1) as f64),
        endings: runs
            .iter()
            .map(|(_, ending)| *ending)
            .filter(|ending| (span[0]..span[1]).contains(&ending.order))
            .collect(),
    };
    ends.windows(2).enumerate().map(wave).collect()
}

/// The observation, and two sds beyond it either way, in the output's own units.
fn span(one: &Observation) -> [f64; 3] {
    let reach = one.half_width + 2.0 * one.variance.sqrt();
    [one.value - reach, one.value, one.value + reach].map(|value| if one.log { value.exp() } else { value })
}

/// Where an output lies along its series: its `x`, or else the number in its name.
fn place(study: &Study, output: usize, x: Option<f64>) -> Option<f64> {
    let name = &study.outputs[output];
    x.or_else(|| name[stem(name).len()..].trim_matches(['[', ']']).parse().ok())
}

pub(super) fn fit(view: &StageView) -> Option<Figure> {
    let (study, waves) = (view.study, waves(view));
    let mut groups: IndexMap<&str, Vec<&Observation>> = IndexMap::new();
    study
        .observations
        .list
        .iter()
        .for_each(|one| groups.entry(stem(&study.outputs[one.output])).or_default().push(one));
    let (mut panels, mut shown) = (Vec::new(), 0);
    for (name, group) in groups {
        let placed: Option<Vec<(f64, &Observation)>> =
            group.iter().map(|one| Some((place(study, one.output, one.x)?, *one))).collect();
        let room = MOST_PANELS - panels.len();
        match placed.filter(|placed| placed.len() > 3 && room > 0) {
            Some(mut placed) => {
                placed.sort_by(|a, b| a.0.total_cmp(&b.0));
                let some: Vec<_> =
                    placed.iter().copied().step_by(placed.len().div_ceil(MOST_POINTS)).collect();
                shown += some.len();
                panels.push(series(view, name, &some, &waves));
            }
            None => {
                shown += group.len().min(room);
                panels.extend(group.iter().take(room).map(|one| single(study, one, &waves)));
            }
        }
    }
    let caption = "The simulator's outputs, and the observations with two standard deviations of all their errors. Later runs should close in on them.";
    let figure =
        Figure::new("Simulated and observed", caption, if panels.len() == 4 { 2 } else { 3 }, panels);
    let forecast = (!view.findings().forecast.is_empty()).then_some((ORANGE, "forecast, 90%"));
    let legend = waves
        .iter()
        .map(|wave| (wave.colour.as_str(), wave.name.as_str()))
        .chain([(BLACK, "observed")])
        .chain(forecast);
    Some(figure.keyed(legend).showing(shown, study.observations.list.len(), "observations"))
}

fn series(view: &StageView, name: &str, observed: &[(f64, &Observation)], waves: &[Wave]) -> Panel {
    let study = view.study;
    let forecast = |(output, own): (usize, &String)| {
        let x = place(study, output, study.forecasts.get(&output).and_then(|one| one.x))?;
        let found = view.findings().forecast.get(own).filter(|_| stem(own) == name)?;
        Some((x, [found.q05, found.q50, found.q95]))
    };
    let mut forecasts: Vec<(f64, [f64; 3])> = study.outputs.iter().enumerate().filter_map(forecast).collect();
    forecasts.sort_by(|a, b| a.0.total_cmp(&b.0));
    let spans: Vec<(f64, [f64; 3])> = observed.iter().map(|(x, one)| (*x, span(one))).collect();
    let all = || spans.iter().chain(&forecasts);
    let across = if observed[0].1.x.is_some() { labelled(study, "x") } else { format!("index of {name}") };
    let close = Axis::covering("", observed[0].1.log, all().flat_map(|(_, values)| *values));
    let up = Axis::between(labelled(study, name), observed[0].1.log, close.value(-0.05), close.value(1.2));
    let mut panel = Panel::new(Axis::covering(across, false, all().map(|(x, _)| *x)), up);
    for wave in waves {
        let some = wave.endings.iter().step_by(wave.endings.len().div_ceil(MOST_CURVES).max(1));
        panel.lines(
            some.map(|ending| observed.iter().map(|(x, one)| (*x, ending.outputs[one.output]))),
            &wave.colour,
            0.6,
        );
    }
    panel.band(
        &forecasts.iter().map(|(x, [low, _, high])| (*x, *low, *high)).collect::<Vec<_>>(),
        ORANGE,
        0.35,
    );
    panel.lines(forecasts.iter().map(|(x, [low, _, high])| [(*x, *low), (*x, *high)]), ORANGE, 1.0);
    panel.lines([forecasts.iter().map(|(x, values)| (*x, values[1]))], RED, 1.5);
    panel.lines(spans.iter().map(|(x, [low, _, high])| [(*x, *low), (*x, *high)]), BLACK, 1.5);
    panel.dots(spans.iter().map(|(x, values)| (*x, values[1])), BLACK, 5.0);
    panel
}

fn single(study: &Study, observed: &Observation, waves: &[Wave]) -> Panel {
    let dots = |wave: &Wave| {
        wave.endings
            .iter()
            .map(|ending| (ending.order as f64 + 1.0, ending.outputs[observed.output]))
            .collect::<Vec<_>>()
    };
    let (all, [low, value, high]) = (waves.iter().flat_map(dots).collect::<Vec<_>>(), span(observed));
    let up = Axis::covering(
        labelled(study, &study.outputs[observed.output]),
        observed.log,
        all.iter().map(|dot| dot.1).chain([low, high]),
    );
    let mut panel = Panel::new(Axis::covering("run", false, all.iter().map(|dot| dot.0)), up);
    panel.boxes([[(panel.x.value(0.0), low), (panel.x.value(1.0), high)]], BLACK, 0.15);
    panel.level(value, BLACK);
    waves.iter().for_each(|wave| {
        panel.dots(dots(wave).into_iter().step_by(all.len().div_ceil(2000).max(1)), &wave.colour, 3.5)
    });
    panel
}
