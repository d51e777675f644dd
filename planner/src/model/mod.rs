//! A stage's model of the simulator: the one source of every answer about its outputs.
//!
//! The outputs that the goal needs are emulated together, perhaps as mixtures, and follow the runs
//! as they come. Any other output gets an emulator of the same runs when it is first asked about.

mod description;
mod emulators;
mod encoding;
mod missing_values;
mod outliers;
mod output;
mod recipes;
mod subset;
mod training_set;
mod warnings;

use std::sync::{Arc, OnceLock};

use calibrant_common::Study;
use calibrant_common::study::{Goal, Stage};
use calibrant_design::{Objective, Random, Region, Surrogate, Verdict};
use calibrant_emulator::{Points, Prediction};
use nalgebra::DMatrix;
use rayon::prelude::*;

use self::emulators::Emulators;
pub(crate) use self::emulators::{Fit, Refit};
pub(crate) use self::output::OutputEmulator;
pub(crate) use self::training_set::{TrainingSet, in_own_units, transformed};
use crate::Fallible;
use crate::likelihood::{implausibility_rule, target};

/// What a model is fitted for.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Purpose {
    /// The likelihood of the observations.
    Likelihood,
    /// The observed outputs, each by itself, where they may match.
    Matching,
    /// These outputs, each by itself, over the whole box.
    Outputs(Vec<usize>),
    /// One output, whose extremes matter most.
    Objective(usize),
    /// One output over the whole box, in its share of the memory that so many have together.
    OneOf { output: usize, count: usize },
}

impl Purpose {
    pub(crate) fn of(study: &Study, stage: &Stage) -> Self {
        match (stage.goal, study.objective(stage)) {
            (Goal::Calibrate, _) => Self::Likelihood,
            (Goal::HistoryMatch, _) => Self::Matching,
            (Goal::Optimise, Some((output, _))) => Self::Objective(output),
            _ => Self::all_outputs(study),
        }
    }

    pub(crate) fn all_outputs(study: &Study) -> Self {
        Self::Outputs((0..study.outputs.len()).collect())
    }
}

pub(crate) struct Model {
    study: Arc<Study>,
    /// The runs that it has been offered.
    runs: Arc<TrainingSet>,
    /// The emulators that its purpose needs.
    main: Emulators,
    /// For each of the study's outputs: its place among the main ones, or else its own emulator.
    sources: Vec<Source>,
}

enum Source {
    Main(usize),
    Own(OnceLock<Option<Box<Emulators>>>),
}

impl Model {
    /// The model of all `runs`: the `cached` one or the `stored` fit extended, or a new fit if one is due.
    pub(crate) fn update(
        cached: Option<Self>,
        stored: Option<&Fit>,
        study: &Arc<Study>,
        runs: &Arc<TrainingSet>,
        purpose: &Purpose,
        refit: Refit,
    ) -> Fallible<Self> {
        let main = Emulators::update(cached.map(|model| model.main), stored, study, runs, purpose, refit)?;
        Ok(Self::around(main, study, runs.clone()))
    }

    /// The model as it was when it was fitted, without the runs since.
    pub(crate) fn restore(
        fit: &Fit,
        study: &Arc<Study>,
        runs: &Arc<TrainingSet>,
        purpose: &Purpose,
    ) -> Fallible<Self> {
        let main = Emulators::restore(fit, study, runs, purpose)?;
        Ok(Self::around(main, study, Arc::new(runs.only(0..fit.runs()))))
    }

    fn around(main: Emulators, study: &Arc<Study>, runs: Arc<TrainingSet>) -> Self {
        let mut sources: Vec<Source> = study.outputs.iter().map(|_| Source::Own(OnceLock::new())).collect();
        for (slot, &output) in main.outputs().iter().enumerate() {
            sources[output] = Source::Main(slot);
        }
        Self { study: study.clone(), runs, main, sources }
    }

    pub(crate) fn study(&self) -> &Study {
        &self.study
    }

    pub(crate) fn fit(&self) -> &Fit {
        self.main.fit()
    }

    /// The outputs that its purpose needs, as far as they have values enough.
    pub(crate) fn outputs(&self) -> &[usize] {
        self.main.outputs()
    }

    /// The predictions of [`Model::outputs`], on their transformed scales.
    pub(crate) fn predict(&self, points: &Points) -> Vec<Prediction> {
        self.main.predict(points)
    }

    /// The beliefs about any output; `None` if it has too few values.
    pub(crate) fn output(&self, output: usize) -> Option<OutputEmulator<'_>> {
        match &self.sources[output] {
            Source::Main(slot) => Some(OutputEmulator::new(&self.main, *slot, &self.runs)),
            Source::Own(own) => {
                let purpose = Purpose::OneOf { output, count: self.sources.len() - self.outputs().len() };
                let fit = || Emulators::update(None, None, &self.study, &self.runs, &purpose, Refit::Now);
                let own = own.get_or_init(|| fit().ok().map(Box::new)).as_deref()?;
                Some(OutputEmulator::new(own, 0, &self.runs))
            }
        }
    }

    /// The predictions of any `outputs`, on their transformed scales.
    pub(crate) fn predict_outputs(&self, outputs: &[usize], points: &Points) -> Vec<Option<Prediction>> {
        let main = self.if_any_is_main(outputs, || self.main.predict(points));
        let predict = |&output: &usize| match self.sources[output] {
            Source::Main(slot) => Some(main[slot].clone()),
            Source::Own(_) => self.output(output).map(|emulator| emulator.predict(points)),
        };
        outputs.par_iter().map(predict).collect()
    }

    /// Joint draws of every output, on its transformed scale: a row a point and a column a draw.
    pub(crate) fn realisations(&self, points: &Points, count: usize) -> Vec<Option<DMatrix<f64>>> {
        let stream = |output: usize| Random::new(self.study.seed, u64::MAX - output as u64);
        let mut main = self.main.realisations(points, count, stream);
        let mut draw = |output: usize| match self.sources[output] {
            Source::Main(slot) => Some(std::mem::take(&mut main[slot])),
            Source::Own(_) => self.output(output)?.emulators().realisations(points, count, stream).pop(),
        };
        (0..self.sources.len()).map(&mut draw).collect()
    }

    fn if_any_is_main<T>(&self, outputs: &[usize], work: impl FnOnce() -> Vec<T>) -> Vec<T> {
        let is_main = |&output: &usize| matches!(self.sources[output], Source::Main(_));
        if outputs.iter().any(is_main) { work() } else { Vec::new() }
    }

    /// For choosing runs: on the errors' scale for a likelihood, and otherwise on that of each output's spread.
    pub(crate) fn surrogate(&self) -> Surrogate<'_> {
        match self.main.encoding().directions() {
            Some(directions) if self.study.observes_single_runs() => {
                directions.surrogate(self.main.processes()).of_single_runs()
            }
            Some(directions) => directions.surrogate(self.main.processes()),
            None => Surrogate::untargeted(self.main.processes()),
        }
    }

    /// Whether the surrogate's likelihood differs from that of the outputs taken one by one.
    pub(crate) fn emulates_mixtures(&self) -> bool {
        self.main.encoding().mixtures().is_some()
    }

    /// What leave-one-out made of the emulator of each of [`Model::outputs`].
    pub(crate) fn verdicts(&self) -> impl Iterator<Item = (usize, Verdict)> {
        self.outputs().iter().enumerate().map(|(slot, &output)| (output, self.main.verdict(slot)))
    }

    /// The region by a history match's rule. Unsound emulators sit out.
    pub(crate) fn region(&self, stage: &Stage) -> Region<'_> {
        let sound = || self.verdicts().enumerate().filter(|(_, (_, verdict))| *verdict != Verdict::Unsound);
        let outputs: Vec<usize> = sound().map(|(_, (output, _))| output).collect();
        let (measure, cutoff) = implausibility_rule(&self.study, Some(stage), &outputs);
        let emulators = sound().filter_map(|(slot, (output, _))| {
            Some((&self.main.processes()[slot], target(&self.study, output)?, self.main.widening(slot)))
        });
        let region = Region::new(emulators, measure, cutoff);
        if self.study.observes_single_runs() { region.of_single_runs() } else { region }
    }

    /// For a model of an objective: its emulator, with the least improvement that counts.
    pub(crate) fn objective(&self, maximise: bool, margin: f64) -> Objective {
        Objective::new(self.main.processes()[0].clone(), maximise, margin)
    }

    /// For a model of an objective: the values that its emulator was given.
    pub(crate) fn objective_values(&self) -> &[f64] {
        self.main.processes()[0].outputs()
    }

    /// For each parameter, the sum over the main emulators of 1/length².
    pub(crate) fn relevances(&self) -> Vec<f64> {
        let mut sums = vec![0.0; self.study.space.dimension()];
        for covariance in self.main.processes().iter().map(|process| &process.prior().covariance) {
            for (&input, length) in covariance.active.iter().zip(&covariance.lengths) {
                sums[input] += length.powi(-2);
            }
        }
        sums
    }
}
