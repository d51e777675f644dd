//! `goal = "calibrate"`: the posterior distribution of the parameters.

use calibrant_common::study::{self, Reference};
use calibrant_design::{Acquisition, Domain, Random, Search, Surrogate, Survey};
use calibrant_emulator::{Points, Prediction};
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::focusing::{FocusedSurvey, UNLIKELY};
use super::reliability::{Estimate, Reliability};
use super::sequential::{self, AnswerSurvey};
use super::{Advance, Goal, Reserve};
use crate::Fallible;
use crate::decision::{Context, Memory, SearchSize, StageState};
use crate::findings::{Answer, BestFit, Calibration, Conclusion, Findings, Marginal, named};
use crate::likelihood::measurements;
use crate::model::{Model, Refit};

pub(super) struct Calibrate;

/// With importance weights a few reference points do; the paper's uniform set-up needs many.
const WEIGHTED_SEARCH: SearchSize = SearchSize { references: 800, candidates: 200 };
const UNIFORM_SEARCH: SearchSize = SearchSize { references: 10_000, candidates: 100 };
/// Above this remaining uncertainty, the posterior is still rough.
const ROUGH: f64 = 0.2;

impl Goal for Calibrate {
    fn advance(&self, context: &Context, state: &mut StageState, random: &mut Random) -> Fallible<Advance> {
        if let Some(runs) = Reserve::draw(&mut state.memory.reserve, context) {
            return Ok(Advance::Runs(runs));
        }
        let model = state.take_model(context, Refit::WhenDue)?;
        let survey: Box<dyn AnswerSurvey> = match model.focus() {
            Some(focus) => Box::new(FocusedSurvey::new(context, &mut state.memory, focus, random)),
            None => Box::new(WholeBoxSurvey::new(context, &mut state.memory, &model, random)?),
        };
        let advance =
            sequential::advance(context, state, (&model, &*survey), (context.stage.tolerance, None), random)?;
        drop(survey);
        state.model = Some(model);
        Ok(advance)
    }

    fn conclude(
        &self,
        context: &Context,
        state: &mut StageState,
        random: &mut Random,
    ) -> Fallible<Conclusion> {
        let model = state.take_model(context, Refit::Now)?;
        let (estimate, reliability) = estimate(context, &mut state.memory, &model, random)?;
        let uncertainty = reliability.uncertainty;
        state.ends_with(context, uncertainty);

        let mut warnings = Vec::new();
        let is_rough = uncertainty > ROUGH && reliability.calls_for_runs();
        let best_fit = best_fit(context, &model, &estimate.points, reliability.has_converged, &mut warnings)?;
        if state.memory.errors.is_some() && model.outputs().len() < context.dimension() + 3 {
            warnings.push(
                "There are hardly more observations than parameters, so the estimated errors, and with them \
                 the posterior's width, mean little. Give each observation an `sd`."
                    .to_owned(),
            );
        }
        if is_rough {
            warnings.push(format!(
                "The posterior is still rough: its remaining uncertainty is {uncertainty:.2}, where under \
                 0.05 is good. Raise `runs` and run again."
            ));
        }
        let samples = context.in_own_units(&estimate.points);
        let calibration = Calibration {
            posterior: Marginal::of_each(&context.study.space, &samples),
            remaining_uncertainty: uncertainty,
            effective_sample_size: estimate.effective_size.round() as u64,
            best_fit,
        };
        state.model = Some(model);
        let findings = Findings::of(Answer::Calibration(calibration));
        let mut conclusion = Conclusion { findings, warnings, samples, ..Conclusion::default() };
        reliability.report(&mut conclusion);
        Ok(conclusion)
    }
}

fn estimate(
    context: &Context,
    memory: &mut Memory,
    model: &Model,
    random: &mut Random,
) -> Fallible<(Estimate, Reliability)> {
    let count = context.stage.samples();
    let (estimate, survey): (Estimate, Box<dyn AnswerSurvey>) = match model.focus() {
        Some(focus) => {
            let survey = FocusedSurvey::new(context, memory, focus, random);
            (Estimate::focused(survey.answer(count, random), survey.has_searched_enough()), Box::new(survey))
        }
        None => {
            let survey = WholeBoxSurvey::new(context, memory, model, random)?;
            let drawn =
                survey.survey.sample(&context.domain, &|points| survey.log_density(points), count, random);
            let uncertainty = survey.uncertainty();
            let estimate = Estimate {
                points: drawn.points,
                effective_size: drawn.effective_size,
                uncertainty,
                has_converged: uncertainty < 1.0,
                without_noise: None,
            };
            (estimate, Box::new(survey))
        }
    };
    let reliability = Reliability::new(context, memory, (model, &*survey), &estimate, ROUGH, random);
    Ok((estimate, reliability))
}

/// The posterior by emulators of the whole box.
struct WholeBoxSurvey<'a> {
    context: &'a Context<'a>,
    surrogate: Surrogate<'a>,
    survey: Survey,
}

impl<'a> WholeBoxSurvey<'a> {
    fn new(
        context: &'a Context,
        memory: &mut Memory,
        model: &'a Model,
        random: &mut Random,
    ) -> Fallible<Self> {
        let surrogate = model.surrogate()?;
        let survey = surrogate.survey(&context.domain, memory.proposal.as_ref(), random);
        memory.proposal = Some(survey.proposal().clone());
        Ok(Self { context, surrogate, survey })
    }
}

impl AnswerSurvey for WholeBoxSurvey<'_> {
    fn uncertainty(&self) -> f64 {
        self.survey.remaining_uncertainty()
    }

    fn draws(&self, count: usize, random: &mut Random) -> Points {
        self.context.domain.snapped(&self.survey.draws(count, random))
    }

    fn log_density(&self, points: &Points) -> Vec<f64> {
        self.surrogate.log_likelihood(points)
    }

    fn choose(
        &self,
        context: &Context,
        _: &mut Memory,
        count: usize,
        random: &mut Random,
    ) -> Fallible<Points> {
        let domain = &context.domain;
        let acquisition = match context.stage.acquisition() {
            study::Acquisition::Eivar => Acquisition::Eivar,
            study::Acquisition::Maxvar => Acquisition::MaxVar,
            study::Acquisition::Maxexp => Acquisition::MaxExp,
            study::Acquisition::Imse => Acquisition::Imse,
            study::Acquisition::ExpectedImprovement => Acquisition::BestFit,
            _ => return Ok(domain.draw(count, random)),
        };
        let uniform = context.stage.reference == Reference::Uniform;
        let search = |size: SearchSize| match acquisition {
            _ if uniform => Search::uniform(domain, size.references, size.candidates, random),
            Acquisition::Imse => domain.even_search(size, random),
            Acquisition::BestFit => {
                self.surrogate.best_fit_search(domain, &self.survey, size.candidates, random)
            }
            _ => self.survey.search(domain, size.references, size.candidates, random),
        };
        context.choose(
            &self.surrogate,
            acquisition,
            if uniform { UNIFORM_SEARCH } else { WEIGHTED_SEARCH },
            count,
            search,
        )
    }
}

/// The best fit among the runs and, by the model, among the samples. Warns if it is far from the data.
fn best_fit(
    context: &Context,
    model: &Model,
    samples: &Points,
    has_converged: bool,
    warnings: &mut Vec<String>,
) -> Fallible<Option<BestFit>> {
    let study = context.study;
    let outputs = model.outputs();
    let samples = samples.select(0..samples.len().min(1000));
    let predictions = model.predict(&samples);
    let typical_noise =
        |output: &Prediction| study.observed_noise(output.noise.iter().sum::<f64>() / samples.len() as f64);
    let measurements =
        measurements(study, outputs)?.widened(&predictions.iter().map(typical_noise).collect::<Vec<_>>())?;
    let simulated =
        context.runs.outputs.iter().map(|run| outputs.iter().map(|&output| run[output]).collect());
    let emulated = (0..samples.len())
        .map(|sample| predictions.iter().map(|output| output.means[sample]).collect::<Vec<f64>>());
    let runs = context.runs.inputs.iter().zip(simulated).filter(|_| !study.stochastic);
    let fits = runs
        .chain(samples.iter().zip(emulated))
        .map(|(unit, values)| (measurements.chi_square(&values), unit, values))
        .filter(|(chi_square, ..)| chi_square.is_finite());
    let Some((chi_square, unit, values)) = fits.min_by(|a, b| a.0.total_cmp(&b.0)) else { return Ok(None) };

    let count = outputs.len();
    let is_far = ChiSquared::new(count as f64)?.sf(chi_square) < UNLIKELY;
    if is_far && !has_converged {
        warnings.push(format!(
            "The search has not converged: the best fit so far has a chi-square of {chi_square:.1} for {count} \
             observations, and a better one may lie elsewhere. It is too early to judge the model."
        ));
    } else if is_far {
        let gaps = measurements.standardised_errors(&values);
        let worst = (0..count).max_by(|&a, &b| gaps[a].abs().total_cmp(&gaps[b].abs())).unwrap_or(0);
        warnings.push(format!(
            "The best fit is far from the data: its chi-square is {chi_square:.1} for {count} observations, \
             and `{}` is off by {:.1} standard deviations. The posterior is then likely too narrow. Check \
             the ranges and the errors, or allow for the model's own error with `discrepancy_sd` or \
             `[errors] estimate`.",
            study.outputs[outputs[worst]],
            gaps[worst].abs()
        ));
    }
    let parameters = named(&study.space, &study.space.point_at(unit));
    Ok(Some(BestFit { parameters, chi_square, observations: count }))
}
