//! Which runs an emulator is fitted to.

use calibrant_common::Study;
use calibrant_common::study::Observation;
use calibrant_emulator::Sites;

use super::TrainingSet;
use crate::likelihood::error_variance;

/// A history match always keeps this many runs for each parameter.
const RUNS_A_PARAMETER: usize = 8;
/// A run is far from matching if its squared errors average more than this.
const FAR: f64 = 16.0;

/// The sum of a run's squared errors against the observations that it has values for, each over
/// its variance. It ranks runs, and ignores correlations.
fn misfit(study: &Study, run: &[f64]) -> f64 {
    let squared = |one: &Observation| (run[one.output] - one.value).powi(2) / error_variance(one);
    study.observations.list.iter().map(squared).filter(|squared| !squared.is_nan()).sum()
}

/// The runs with their misfits, the best first.
fn ranked(study: &Study, all: &TrainingSet, runs: impl IntoIterator<Item = usize>) -> Vec<(usize, f64)> {
    let mut ranked: Vec<(usize, f64)> =
        runs.into_iter().map(|run| (run, misfit(study, &all.outputs[run]))).collect();
    ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
    ranked
}

/// At most `most` of `runs`, or for a stochastic simulator all those at so many sites.
pub(super) fn at_most(study: &Study, all: &TrainingSet, runs: Vec<usize>, most: usize) -> Vec<usize> {
    if !study.stochastic || runs.len() <= most {
        return best_and_rest(study, all, runs, most);
    }
    let (sites, mut firsts) = (Sites::numbers(&all.inputs.select(runs.iter().copied())), Vec::new());
    for (&site, &run) in sites.iter().zip(&runs) {
        firsts.extend((site == firsts.len()).then_some(run));
    }
    let kept = best_and_rest(study, all, firsts.clone(), most);
    runs.into_iter()
        .zip(sites)
        .filter(|(_, site)| kept.binary_search(&firsts[*site]).is_ok())
        .map(|(run, _)| run)
        .collect()
}

/// Half of those that are kept fit the observations best, and half come evenly from the others.
fn best_and_rest(study: &Study, all: &TrainingSet, runs: Vec<usize>, most: usize) -> Vec<usize> {
    if runs.len() <= most {
        return runs;
    }
    let ranked = ranked(study, all, runs);
    let (best, others) = ranked.split_at(most / 2);
    let spread = most - best.len();
    let mut chosen: Vec<usize> = best
        .iter()
        .chain((0..spread).map(|step| &others[step * others.len() / spread]))
        .map(|(run, _)| *run)
        .collect();
    chosen.sort_unstable();
    chosen
}

/// The worst quarter of the runs, as far as they are far from matching. A simulator is smoother near
/// the region than over the whole box, so an emulator of the region is better without them.
pub(super) fn far_from_matching(study: &Study, all: &TrainingSet) -> Vec<usize> {
    // What the study fixes is meant for all its runs, and one noisy run says little of its point.
    if study.stochastic
        || study
            .emulator
            .outputs
            .iter()
            .any(|settings| settings.variance.is_some() || settings.lengths.is_some())
    {
        return Vec::new();
    }
    let kept = (3 * all.len() / 4).max(RUNS_A_PARAMETER * study.space.dimension());
    let is_far = |(_, misfit): &(usize, f64)| *misfit > FAR * study.observations.list.len() as f64;
    let mut far: Vec<usize> =
        ranked(study, all, 0..all.len()).into_iter().skip(kept).filter(is_far).map(|(run, _)| run).collect();
    far.sort_unstable();
    far
}
