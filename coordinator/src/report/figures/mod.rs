//! The plots. Each function gives those that a stage calls for, and none otherwise.

mod emulators;
mod inputs;
mod outputs;
mod parameters;
mod progress;
mod projections;

use calibrant_common::study::Goal;

pub(super) use self::progress::timeline;
use super::Scene;
use super::chart::Figure;

pub(super) fn of_stage(scene: &Scene) -> Vec<Figure> {
    let mut figures = match scene.goal {
        Goal::Screen => vec![inputs::morris(scene)],
        Goal::Emulate => vec![inputs::sobol(scene)],
        Goal::Calibrate => vec![parameters::corner(scene), outputs::fit(scene)],
        Goal::HistoryMatch => {
            let [least, depth] = projections::both(scene);
            vec![parameters::corner(scene), least, depth, progress::volume(scene), outputs::fit(scene)]
        }
        Goal::Optimise => vec![progress::best(scene), parameters::corner(scene)],
    };
    figures.extend([emulators::slices(scene), emulators::diagnostics(scene), progress::uncertainty(scene)]);
    figures.into_iter().flatten().filter(|figure| !figure.panels.is_empty()).collect()
}
