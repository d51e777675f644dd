//! The corner plot of a stage's samples.

use calibrant_common::study::Goal;

use crate::StageView;
use crate::axis::Axis;
use crate::chart::{BLUE, Figure, ORANGE, Panel, SKY};
use crate::density::{cell, contour, histogram, smoothed};

const MOST_PARAMETERS: usize = 6;
const BARS: usize = 30;
const DOTS: usize = 700;

pub(super) fn corner(view: &StageView) -> Option<Figure> {
    let (study, samples) = (view.study, &view.conclusion.samples);
    let inputs = view.telling_inputs(MOST_PARAMETERS);
    let axis = |input: usize| Axis::of_parameter(study, &study.space.0[input], view.window(input));
    let runs = view.runs();
    let pair = |across: usize, up: usize| {
        let mut panel = Panel::new(axis(across), axis(up));
        panel.dots(
            samples.iter().step_by(samples.len().div_ceil(DOTS)).map(|one| (one.0[across], one.0[up])),
            SKY,
            1.8,
        );
        if view.goal == Goal::Calibrate {
            let places: Vec<_> =
                samples.iter().map(|one| (panel.x.share(one.0[across]), panel.y.share(one.0[up]))).collect();
            let shares = smoothed(&histogram(&places, 30));
            let segments = [0.5, 0.9].into_iter().flat_map(|mass| contour(&shares, mass));
            let segments: Vec<_> =
                segments.map(|ends| ends.map(|(x, y)| (panel.x.value(x), panel.y.value(y)))).collect();
            panel.lines(segments, BLUE, 1.3);
        }
        panel.dots(
            runs.iter().rev().take(500).map(|(run, _)| (run.point.0[across], run.point.0[up])),
            ORANGE,
            3.2,
        );
        panel
    };
    let single = |input: usize| {
        let (x, mut counts) = (axis(input), [0.0; BARS]);
        samples.iter().filter_map(|one| cell(x.share(one.0[input]), BARS)).for_each(|bar| counts[bar] += 1.0);
        let edge = |bar: usize| x.value(bar as f64 / BARS as f64);
        let top = counts.into_iter().fold(1.0, f64::max);
        let mut panel = Panel::new(x.clone(), Axis::between("", false, 0.0, 1.08 * top));
        panel.boxes((0..BARS).map(|bar| [(edge(bar), 0.0), (edge(bar + 1), counts[bar])]), BLUE, 0.75);
        panel.dots(
            runs.iter()
                .take(if inputs.len() == 1 { 500 } else { 0 })
                .map(|(run, _)| (run.point.0[input], 0.02 * top)),
            ORANGE,
            3.2,
        );
        panel
    };
    let (title, caption) = match view.goal {
        _ if samples.is_empty() => return None,
        Goal::Calibrate => (
            "Posterior",
            "Each parameter's distribution, and samples of each pair with the contours that hold 50% and 90%.",
        ),
        Goal::Optimise => (
            "Where the optimum may lie",
            "Samples of the parameters that may come within the margin of the best value.",
        ),
        _ => ("Non-implausible region", "Uniform samples of the parameters that are not ruled out."),
    };
    let cells = inputs.iter().flat_map(|&up| inputs.iter().map(move |&across| (across, up)));
    let panels = cells
        .map(|(across, up)| (across <= up).then(|| if across == up { single(up) } else { pair(across, up) }));
    let caption = format!("{caption} The axes close in on the samples, so distant runs are not seen.");
    let figure = Figure {
        title,
        caption,
        columns: inputs.len(),
        panels: panels.collect(),
        shared: true,
        ..Figure::default()
    };
    Some(figure.keyed([(SKY, "samples"), (ORANGE, "simulator runs")]).showing(
        inputs.len(),
        study.space.dimension(),
        "parameters: the most constrained",
    ))
}
