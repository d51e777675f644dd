//! The emulators: slices through them, and their errors on runs that they have not seen.

use calibrant_emulator::Points;
use calibrant_planner::LeaveOneOut;

use crate::StageView;
use crate::axis::{Axis, labelled};
use crate::chart::{BLUE, Figure, GREY, ORANGE, Panel, SKY};

const MOST_OUTPUTS: usize = 3;
const MOST_PARAMETERS: usize = 3;
const STEPS: usize = 100;

pub(super) fn slices(view: &StageView) -> Option<Figure> {
    let (study, predictor, inputs) =
        (view.study, view.predictor.as_ref()?, view.telling_inputs(MOST_PARAMETERS));
    let (centre, logged) = (view.centre(), study.logged_outputs());
    let slice = |&input: &usize| {
        let mut points = Points::from_rows(centre.len(), vec![&centre; STEPS + 1]);
        points.iter_mut().enumerate().for_each(|(step, point)| point[input] = step as f64 / STEPS as f64);
        predictor.predict_on_cube(&points)
    };
    let predictions: Vec<_> = inputs.iter().map(slice).collect();
    let (count, runs) = (predictor.outputs().len(), view.runs());
    // The emulator of a constant output has only rounding to show.
    let varies = |output: usize| {
        runs.len() < 2 || runs.windows(2).any(|pair| pair[0].1.outputs[output] != pair[1].1.outputs[output])
    };
    let outputs: Vec<(usize, &usize)> =
        predictor.outputs().iter().enumerate().filter(|(_, output)| varies(**output)).collect();
    let mut panels = Vec::new();
    for &(slot, &output) in outputs.iter().step_by(outputs.len().div_ceil(MOST_OUTPUTS).max(1)) {
        for (&input, predictions) in inputs.iter().zip(&predictions) {
            let (x, one) = (Axis::of_parameter(study, &study.space.0[input], (0.0, 1.0)), &predictions[slot]);
            let own = |value: f64| if logged[output] { value.exp() } else { value };
            let band = |sds: f64, noise: f64| -> Vec<(f64, f64, f64)> {
                let reach = |step: usize| sds * (one.variances[step] + noise * one.noise[step]).sqrt();
                (0..=STEPS)
                    .map(|step| {
                        (
                            x.value(step as f64 / STEPS as f64),
                            own(one.means[step] - reach(step)),
                            own(one.means[step] + reach(step)),
                        )
                    })
                    .collect()
            };
            let (of_runs, runs) = (band(1.96, 1.0), if centre.len() == 1 { &runs[..] } else { &[] });
            let y = Axis::covering(
                labelled(study, &study.outputs[output]),
                logged[output],
                of_runs.iter().flat_map(|span| [span.1, span.2]),
            );
            let mut panel = Panel::new(x.clone(), y);
            if study.stochastic {
                panel.band(&of_runs, ORANGE, 0.25);
            }
            panel.dots(
                runs.iter().take(2000).map(|(run, ending)| (run.point.0[0], ending.outputs[output])),
                GREY,
                2.5,
            );
            panel.band(&band(1.96, 0.0), SKY, 0.7);
            panel.lines([band(0.0, 0.0).iter().map(|span| (span.0, span.1))], BLUE, 1.4);
            panels.push(panel);
        }
    }
    let held = if view.samples.is_empty() { "the middle of their ranges" } else { "a central sample" };
    let held = if centre.len() == 1 {
        "Dots are runs.".to_owned()
    } else {
        format!("The others are held at {held}.")
    };
    let (shown, caption) =
        (panels.len() / inputs.len(), format!("What the emulator expects as one parameter moves. {held}"));
    let noise = study.stochastic.then_some((ORANGE, "a single run, with its noise, 95%"));
    let figure = Figure::new("Emulator slices", caption, inputs.len(), panels)
        .keyed([(BLUE, "mean"), (SKY, "its uncertainty, 95%")])
        .keyed(noise);
    Some(figure.showing(shown, count, "outputs, evenly through the list").showing(
        inputs.len(),
        centre.len(),
        "parameters",
    ))
}

pub(super) fn diagnostics(view: &StageView) -> Option<Figure> {
    let (study, predictor) = (view.study, view.predictor.as_ref()?);
    let errors = |across: String, up: &str, dots: Vec<(f64, f64)>| {
        let up = Axis::covering(up, false, dots.iter().flat_map(|dot| [dot.1, -dot.1]).chain([-3.0, 3.0]));
        let mut panel = Panel::new(Axis::covering(across, false, dots.iter().map(|dot| dot.0)), up);
        [-2.0, 2.0].into_iter().for_each(|level| panel.level(level, GREY));
        panel.dots(dots, BLUE, 3.0);
        panel
    };
    let row = |checked: &LeaveOneOut| {
        let name = &study.outputs[checked.output];
        let name = if study.logged_outputs()[checked.output] {
            format!("log {name}")
        } else {
            labelled(study, name)
        };
        let (validation, means) = (&checked.validation, &checked.validation.prediction.means);
        let axis =
            |label: String| Axis::covering(label, false, validation.outputs.iter().chain(means).copied());
        let mut first = Panel::new(axis(format!("simulated {name}")), axis("predicted".to_owned()));
        let (dots, ends) = (
            || validation.outputs.iter().copied().zip(means.iter().copied()),
            [0.0, 1.0].map(|share| first.x.value(share)),
        );
        first.lines([ends.map(|end| (end, end))], GREY, 1.0);
        first.lines(
            dots()
                .zip(&validation.prediction.variances)
                .map(|((x, y), variance)| [-2.0, 2.0].map(|sds| (x, y + sds * variance.sqrt()))),
            SKY,
            0.8,
        );
        first.dots(dots(), BLUE, 3.0);
        let standardised = means.iter().copied().zip(validation.standardised_errors()).collect();
        let pivoted = (1..).map(f64::from).zip(predictor.pivoted_errors(checked)).collect();
        [
            first,
            errors(format!("predicted {name}"), "standardised error", standardised),
            errors("pivot order".to_owned(), "pivoted error", pivoted),
        ]
    };
    let caption = "Each run, predicted from the others. About 95% of the errors should lie between the lines at ±2. Large pivoted Cholesky errors early on point to a wrong variance, and late ones to wrong correlation lengths.";
    let worst = &view.left_out[..view.left_out.len().min(MOST_OUTPUTS)];
    Some(Figure::new("Leave-one-out checks", caption, 3, worst.iter().flat_map(row)).showing(
        worst.len(),
        predictor.outputs().len(),
        "outputs: the least accurate",
    ))
}
