//! The plots. Each function gives those that a stage calls for, and none otherwise.

mod emulators;
mod inputs;
mod outputs;
mod parameters;
mod progress;
mod projections;

use calibrant_common::study::Goal;

pub(crate) use self::progress::timeline;
use super::StageView;
use super::chart::Figure;

pub(crate) fn of_stage(view: &StageView) -> Vec<Figure> {
    let mut figures = match view.goal {
        Goal::Screen => vec![inputs::morris(view)],
        Goal::Emulate => vec![inputs::sobol(view)],
        Goal::Calibrate => vec![parameters::corner(view), outputs::fit(view)],
        Goal::HistoryMatch => {
            let [least, depth] = projections::both(view);
            vec![parameters::corner(view), least, depth, progress::volume(view), outputs::fit(view)]
        }
        Goal::Optimise => vec![progress::best(view), parameters::corner(view)],
    };
    figures.extend([emulators::slices(view), emulators::diagnostics(view), progress::uncertainty(view)]);
    figures.into_iter().flatten().filter(|figure| !figure.panels.is_empty()).collect()
}
