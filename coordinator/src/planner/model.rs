//! A set of emulators that follows the runs: extended by each result, and refitted now and then.

use calibrant_common::Study;
use calibrant_design::{Surrogate, Verdict};
use calibrant_emulator::{Points, Prediction, Prior, Process};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::data::Data;
use super::description::describe;
use super::layout::{Layout, Subject, target};
use super::training::{at_most, far_from_matching};
use super::{Fallible, Situation, State};

/// The numbers that all Cholesky factors may hold together: 480 MB.
const FACTOR_ROOM: usize = 60_000_000;
const MOST_RUNS: usize = 2000;
/// A result is a surprise when its squared standardised errors average more than this.
const SURPRISE: f64 = 9.0;

/// The hyperparameters, and how many runs they were fitted to. With the runs, it rebuilds a model.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Fit {
    runs: usize,
    outputs: Vec<usize>,
    priors: Vec<Prior>,
    /// What leave-one-out made of each emulator; none for a likelihood.
    #[serde(default)]
    verdicts: Vec<Verdict>,
    /// The factor on each one's variance; none for a likelihood.
    #[serde(default)]
    widenings: Vec<f64>,
    /// The places, in rising order, of runs that were left out for being far from a match.
    #[serde(default)]
    set_aside: Vec<usize>,
    /// It was fitted under other errors, and serves only as a start.
    #[serde(default)]
    outdated: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Refit {
    WhenDue,
    /// Whenever there is a new run.
    Now,
}

pub(super) struct Model {
    pub(super) layout: Layout,
    pub(super) processes: Vec<Process>,
    fit: Fit,
    /// The numbers of the runs that it has been offered.
    seen: Vec<u64>,
    /// Those of them that it had no room for.
    pub(super) skipped: usize,
    surprised: bool,
}

impl State {
    /// Brings the model up to date with the runs.
    pub(super) fn update_model(
        &mut self,
        situation: &Situation,
        subject: &Subject,
        refit: Refit,
    ) -> Fallible<Model> {
        let model = Model::update(
            self.model.take(),
            self.memory.fit.as_ref(),
            situation.study,
            &situation.data,
            subject,
            refit,
        )?;
        self.memory.fit = Some(model.fit.clone());
        Ok(model)
    }
}

impl Model {
    pub(super) fn update(
        cached: Option<Self>,
        stored: Option<&Fit>,
        study: &Study,
        data: &Data,
        subject: &Subject,
        refit: Refit,
    ) -> Fallible<Self> {
        let stored = stored.filter(|fit| fit.runs <= data.len());
        let new_runs = |fit: &Fit| data.len() - fit.runs;
        let patience = |fit: &Fit| if refit == Refit::Now { 1 } else { fit.patience() };
        if let Some(fit) = stored.filter(|fit| !fit.outdated && new_runs(fit) < patience(fit)) {
            let cached = cached.filter(|model| data.numbers.starts_with(&model.seen));
            if let Some(mut model) = cached.or_else(|| Self::restore(fit, study, data, subject).ok()) {
                model.extend(data)?;
                if !(model.surprised && 4 * new_runs(fit) >= patience(fit)) {
                    return Ok(model);
                }
            }
        }
        let estimate = |start: Option<&Fit>, set_aside: &[usize]| {
            Self::build(study, data, subject, Hyperparameters::Estimated { start, set_aside })
        };
        let mut far = if *subject == Subject::Matching { far_from_matching(study, data) } else { Vec::new() };
        let (model, before) = (estimate(stored, &far)?, far.len());
        // A run is needed after all if the emulators would not rule its point out without it.
        let mut ruled_out = model.rule_out(study, &data.inputs.select(far.iter().copied())).into_iter();
        far.retain(|_| ruled_out.next() == Some(true));
        if far.len() == before { Ok(model) } else { estimate(Some(&model.fit), &far) }
    }

    /// The model as it was when it was fitted, without the runs since.
    pub(super) fn restore(fit: &Fit, study: &Study, data: &Data, subject: &Subject) -> Fallible<Self> {
        if fit.runs > data.len() {
            return Err("the stored fit is of other runs".into());
        }
        Self::build(study, data, subject, Hyperparameters::Stored(fit))
    }

    fn build(
        study: &Study,
        data: &Data,
        subject: &Subject,
        hyperparameters: Hyperparameters,
    ) -> Fallible<Self> {
        let (runs, earlier, set_aside) = match hyperparameters {
            Hyperparameters::Stored(fit) => (fit.runs, Some(fit), &fit.set_aside[..]),
            Hyperparameters::Estimated { start, set_aside } => (data.len(), start, set_aside),
        };
        let wanted: Vec<usize> = (0..runs).filter(|run| set_aside.binary_search(run).is_err()).collect();
        let layout = Layout::new(study, subject, data, &at_most(study, data, wanted.clone(), MOST_RUNS))?;
        let training = at_most(study, data, wanted.clone(), room(layout.count()));
        let encoded: Vec<Vec<f64>> = training.iter().map(|&run| layout.encode(data, run)).collect();
        let earlier = earlier.filter(|fit| fit.outputs == layout.outputs);

        let emulate = |emulator: usize| -> Fallible<Process> {
            let known = training
                .iter()
                .zip(&encoded)
                .map(|(&run, values)| (run, values[emulator]))
                .filter(|(_, value)| !value.is_nan());
            let (known, outputs): (Vec<usize>, Vec<f64>) = known.unzip();
            let (inputs, prior) =
                (data.inputs.select(known), earlier.and_then(|fit| fit.priors.get(emulator)));
            Ok(match hyperparameters {
                Hyperparameters::Stored(_) => Process::condition_robustly(
                    prior.ok_or("the stored fit is of other outputs")?.clone(),
                    &inputs,
                    &outputs,
                )?,
                Hyperparameters::Estimated { .. } => {
                    layout.recipe(study, data, emulator)?.fit(&inputs, &outputs, prior)?
                }
            })
        };
        let processes: Vec<Process> =
            (0..layout.count()).into_par_iter().with_max_len(1).map(emulate).collect::<Fallible<_>>()?;
        let judge = |(process, &output): (&Process, &usize)| {
            // What the study fixes is held, right or wrong.
            if study.emulator.outputs[output].variance.is_some() {
                return (Verdict::Sound, 1.0);
            }
            let verdict = Verdict::of(&process.leave_one_out(), target(study, output));
            (verdict, verdict.widening() * caution(process))
        };
        let (verdicts, widenings) = match hyperparameters {
            Hyperparameters::Stored(fit) => (fit.verdicts.clone(), fit.widenings.clone()),
            _ if matches!(subject, Subject::Likelihood | Subject::Objective(_)) => Default::default(),
            _ => processes.par_iter().zip(&layout.outputs).map(judge).unzip(),
        };
        let priors = processes.iter().map(|process| process.prior().clone()).collect();
        let fit = Fit {
            runs,
            outputs: layout.outputs.clone(),
            priors,
            verdicts,
            widenings,
            set_aside: set_aside.to_vec(),
            outdated: false,
        };
        Ok(Self {
            layout,
            processes,
            fit,
            seen: data.numbers[..runs].to_vec(),
            skipped: wanted.len() - training.len(),
            surprised: false,
        })
    }

    fn rule_out(&self, study: &Study, points: &Points) -> Vec<bool> {
        let mut ruled_out = vec![false; points.len()];
        for (prediction, &output) in self.predict(points).iter().zip(&self.layout.outputs) {
            let implausible = |point: usize| {
                target(study, output).is_some_and(|target| {
                    target.implausibility(prediction.means[point], prediction.variances[point]) > 4.0
                })
            };
            ruled_out.iter_mut().enumerate().for_each(|(point, out)| *out |= implausible(point));
        }
        ruled_out
    }

    /// Adds the new runs one at a time, so that the rounding does not depend on how they arrived.
    fn extend(&mut self, data: &Data) -> Fallible<()> {
        for run in self.seen.len()..data.len() {
            let at = data.inputs.select([run]);
            let learn = |(process, value): (&mut Process, f64)| -> Fallible<f64> {
                if value.is_nan() {
                    return Ok(0.0);
                }
                let expected = process.predict(&at);
                *process = process.extended_robustly(&at, &[value])?;
                Ok((value - expected.means[0]).powi(2)
                    / (expected.variances[0] + expected.noise[0]).max(f64::MIN_POSITIVE))
            };
            let errors: Vec<f64> = self
                .processes
                .par_iter_mut()
                .zip(self.layout.encode(data, run))
                .map(learn)
                .collect::<Fallible<_>>()?;
            self.surprised |= errors.iter().sum::<f64>() > SURPRISE * errors.len() as f64;
            self.seen.push(data.numbers[run]);
        }
        Ok(())
    }

    /// On the errors' scale for a likelihood, and otherwise on that of each output's spread.
    pub(super) fn surrogate(&self, study: &Study) -> Surrogate<'_> {
        match &self.layout.directions {
            Some(directions) if study.observes_single_runs() => {
                directions.surrogate(&self.processes).of_single_runs()
            }
            Some(directions) => directions.surrogate(&self.processes),
            None => Surrogate::untargeted(&self.processes),
        }
    }

    pub(super) fn fit(&self) -> &Fit {
        &self.fit
    }

    pub(super) fn verdict(&self, emulator: usize) -> Verdict {
        self.fit.verdicts.get(emulator).copied().unwrap_or(Verdict::Sound)
    }

    /// The factor on an emulator's variance.
    pub(super) fn widening(&self, emulator: usize) -> f64 {
        self.fit.widenings.get(emulator).copied().unwrap_or(1.0)
    }

    /// The predictions of the layout's outputs, on their transformed scales.
    pub(super) fn predict(&self, points: &Points) -> Vec<Prediction> {
        let predict = |(emulator, process): (usize, &Process)| {
            let mut prediction = process.predict(points);
            prediction.variances.iter_mut().for_each(|variance| *variance *= self.widening(emulator));
            prediction
        };
        let predictions = self.processes.par_iter().enumerate().map(predict).collect();
        match &self.layout.directions {
            Some(directions) => directions.decode(predictions),
            None => predictions,
        }
    }

    /// For the summary: what each output's emulator is, and how it fared by leave-one-out.
    pub(super) fn describe(&self, study: &Study) -> Map<String, Value> {
        let describe = |(emulator, (process, &output)): (usize, (&Process, &usize))| {
            (
                study.outputs[output].clone(),
                describe(study, process, self.verdict(emulator), self.widening(emulator)),
            )
        };
        self.processes.iter().zip(&self.layout.outputs).enumerate().map(describe).collect()
    }
}

#[derive(Clone, Copy)]
enum Hyperparameters<'a> {
    Stored(&'a Fit),
    Estimated { start: Option<&'a Fit>, set_aside: &'a [usize] },
}

impl Fit {
    pub(super) fn outdate(&mut self) {
        self.outdated = true;
    }

    /// New runs until the next refit: every one while refits are cheap and change much, and later
    /// an eighth of those in use.
    fn patience(&self) -> usize {
        let runs = self.runs.min(room(self.priors.len()));
        (runs * runs / 1000).min(runs / 8).max(1)
    }
}

/// Terms and hyperparameters were chosen on the very runs that leave-one-out tests, so both the
/// variance and the test are too kind, and more so the more was chosen from each run.
fn caution(process: &Process) -> f64 {
    let chosen = process.prior().mean.terms().len() + process.prior().covariance.lengths.len() + 2;
    (1.0 - chosen as f64 / process.outputs().len() as f64).max(1.0 / 3.0).powi(-2)
}

/// The most runs that so many emulators are conditioned on.
fn room(emulators: usize) -> usize {
    (FACTOR_ROOM / emulators.max(1)).isqrt().min(MOST_RUNS)
}
