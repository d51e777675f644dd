//! `goal = "calibrate"`: the posterior distribution of the parameters.

use calibrant_common::study::{self, Reference};
use calibrant_design::{Acquisition, Random, Search, Survey};
use calibrant_emulator::{Points, Prediction};
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::{Advance, Goal};
use crate::Fallible;
use crate::decision::{Context, SearchSize, StageState};
use crate::domain::FeasibilityBoundary;
use crate::findings::{Answer, BestFit, Calibration, Conclusion, Findings, Marginal, StopReason, named};
use crate::likelihood::measurements;
use crate::model::{Model, Refit};

pub(super) struct Calibrate;

/// With importance weights a few reference points do; the paper's uniform set-up needs many.
const WEIGHTED_SEARCH: SearchSize = SearchSize { references: 800, candidates: 200 };
const UNIFORM_SEARCH: SearchSize = SearchSize { references: 10_000, candidates: 100 };
/// A best fit is far from the data if chance gives a worse one less often than this.
const UNLIKELY: f64 = 0.005;
/// Above this remaining uncertainty, the posterior is still rough.
const ROUGH: f64 = 0.2;

impl Goal for Calibrate {
    fn advance(&self, context: &Context, state: &mut StageState, random: &mut Random) -> Fallible<Advance> {
        let model = state.take_model(context, Refit::WhenDue)?;
        let survey = survey(context, state, &model, random);
        let uncertainty = survey.remaining_uncertainty();
        let boundary = FeasibilityBoundary::survey(context, &survey, random);
        let advance = if state.has_reached(context, uncertainty + boundary.doubt, context.stage.tolerance) {
            Advance::Enough(StopReason::Tolerance)
        } else {
            let chosen = choose(context, &model, &survey, random)?;
            Advance::Runs(boundary.include(chosen, uncertainty, context.wanted))
        };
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
        let survey = survey(context, state, &model, random);
        let uncertainty =
            survey.remaining_uncertainty() + FeasibilityBoundary::survey(context, &survey, random).doubt;
        state.ends_with(context, uncertainty);
        let surrogate = model.surrogate();
        let log_likelihood = |points: &Points| surrogate.log_likelihood(points);
        let drawn = survey.sample(&context.domain, &log_likelihood, context.stage.samples(), random);

        let mut warnings = Vec::new();
        let best_fit = best_fit(context, &model, &drawn.points, &mut warnings)?;
        if state.memory.errors.is_some() && model.outputs().len() < context.dimension() + 3 {
            warnings.push(
                "There are hardly more observations than parameters, so the estimated errors, and with them \
                 the posterior's width, mean little. Give each observation an `sd`."
                    .to_owned(),
            );
        }
        if uncertainty > ROUGH {
            warnings.push(format!(
                "The posterior is still rough: its remaining uncertainty is {uncertainty:.2}, where under \
                 0.05 is good. Raise `runs` and run again."
            ));
        }
        if drawn.effective_size < 0.1 * drawn.points.len() as f64 {
            warnings.push(format!(
                "The samples are worth only {:.0} independent ones, so the tails are imprecise.",
                drawn.effective_size
            ));
        }
        let samples = context.in_own_units(&drawn.points);
        let calibration = Calibration {
            posterior: Marginal::of_each(&context.study.space, &samples),
            remaining_uncertainty: uncertainty,
            effective_sample_size: drawn.effective_size.round() as u64,
            best_fit,
        };
        state.model = Some(model);
        let findings = Findings::of(Answer::Calibration(calibration));
        Ok(Conclusion { findings, warnings, samples, ..Conclusion::default() })
    }
}

fn survey(context: &Context, state: &mut StageState, model: &Model, random: &mut Random) -> Survey {
    let survey = model.surrogate().survey(&context.domain, state.memory.proposal.as_ref(), random);
    state.memory.proposal = Some(survey.proposal().clone());
    survey
}

fn choose(context: &Context, model: &Model, survey: &Survey, random: &mut Random) -> Fallible<Points> {
    let domain = &context.domain;
    let acquisition = match context.stage.acquisition() {
        study::Acquisition::Eivar => Acquisition::Eivar,
        study::Acquisition::Maxvar => Acquisition::MaxVar,
        study::Acquisition::Maxexp => Acquisition::MaxExp,
        study::Acquisition::Imse => Acquisition::Imse,
        study::Acquisition::ExpectedImprovement => Acquisition::BestFit,
        _ => return Ok(domain.draw(context.wanted, random)),
    };
    let surrogate = model.surrogate();
    let uniform = context.stage.reference == Reference::Uniform;
    let search = |size: SearchSize| match acquisition {
        _ if uniform => Search::uniform(domain, size.references, size.candidates, random),
        Acquisition::Imse => domain.even_search(size, random),
        Acquisition::BestFit => surrogate.best_fit_search(domain, survey, size.candidates, random),
        _ => survey.search(domain, size.references, size.candidates, random),
    };
    context.choose(&surrogate, acquisition, if uniform { UNIFORM_SEARCH } else { WEIGHTED_SEARCH }, search)
}

/// The best fit among the runs and, by the model, among the samples. Warns if it is far from the data.
fn best_fit(
    context: &Context,
    model: &Model,
    samples: &Points,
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
    if ChiSquared::new(count as f64)?.sf(chi_square) < UNLIKELY {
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
