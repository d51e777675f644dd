//! `goal = "calibrate"`: the posterior distribution of the parameters.

use calibrant_common::study::{Acquisition as AcquisitionName, Reference};
use calibrant_design::{Acquisition, Random, Search, Survey};
use calibrant_emulator::{Points, Prediction};
use serde_json::json;
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::description::{marginals, named};
use super::hazards::Edge;
use super::layout::{Subject, measurements};
use super::model::{Model, Refit};
use super::{Advance, Fallible, Goal, Situation, State};
use crate::record::Conclusion;

pub(super) struct Calibrate;

/// Reference points and candidates: with importance weights, and in the paper's uniform set-up.
const WEIGHTED_SEARCH: (usize, usize) = (800, 200);
const UNIFORM_SEARCH: (usize, usize) = (10_000, 100);
/// A best fit is far from the data if chance gives a worse one less often than this.
const UNLIKELY: f64 = 0.005;
/// Above this remaining uncertainty, the posterior is still rough.
const ROUGH: f64 = 0.2;

impl Goal for Calibrate {
    fn advance(&self, situation: &Situation, state: &mut State, random: &mut Random) -> Fallible<Advance> {
        let (model, survey) = survey(situation, state, Refit::WhenDue, random)?;
        let (uncertainty, edge) = (survey.remaining_uncertainty(), Edge::survey(situation, &survey, random));
        let advance = if state.has_reached(situation, uncertainty + edge.doubt, situation.stage.tolerance) {
            Advance::Enough("tolerance")
        } else {
            Advance::Runs(edge.include(
                choose(situation, &model, &survey, random)?,
                uncertainty,
                situation.wanted,
            ))
        };
        state.model = Some(model);
        Ok(advance)
    }

    fn conclude(
        &self,
        situation: &Situation,
        state: &mut State,
        random: &mut Random,
    ) -> Fallible<Conclusion> {
        let (model, survey) = survey(situation, state, Refit::Now, random)?;
        let uncertainty = survey.remaining_uncertainty() + Edge::survey(situation, &survey, random).doubt;
        state.has_reached(situation, uncertainty, None);
        let surrogate = model.surrogate(situation.study);
        let drawn = survey.sample(
            &situation.domain,
            &|points| surrogate.log_likelihood(points),
            situation.stage.samples(),
            random,
        );

        let space = &situation.study.space;
        let mut conclusion = Conclusion {
            samples: drawn.points.iter().map(|unit| space.point_at(unit)).collect(),
            ..Conclusion::default()
        };
        conclusion.find("posterior", marginals(space, &conclusion.samples));
        conclusion.find("remaining_uncertainty", uncertainty);
        conclusion.find("effective_sample_size", drawn.effective_size.round() as u64);
        judge_fit(situation, &model, &drawn.points, &mut conclusion)?;
        if state.memory.errors.is_some() && model.layout.outputs.len() < space.dimension() + 3 {
            conclusion.warnings.push("There are hardly more observations than parameters, so the estimated errors, and with them the posterior's width, mean little. Give each observation an `sd`.".to_owned());
        }
        if uncertainty > ROUGH {
            conclusion.warnings.push(format!("The posterior is still rough: its remaining uncertainty is {uncertainty:.2}, where under 0.05 is good. Raise `runs` and run again."));
        }
        if drawn.effective_size < 0.1 * drawn.points.len() as f64 {
            conclusion.warnings.push(format!(
                "The samples are worth only {:.0} independent ones, so the tails are imprecise.",
                drawn.effective_size
            ));
        }
        state.model = Some(model);
        Ok(conclusion)
    }
}

fn survey(
    situation: &Situation,
    state: &mut State,
    refit: Refit,
    random: &mut Random,
) -> Fallible<(Model, Survey)> {
    let model = state.update_model(situation, &Subject::Likelihood, refit)?;
    let survey =
        model.surrogate(situation.study).survey(&situation.domain, state.memory.proposal.as_ref(), random);
    state.memory.proposal = Some(survey.proposal().clone());
    Ok((model, survey))
}

fn choose(situation: &Situation, model: &Model, survey: &Survey, random: &mut Random) -> Fallible<Points> {
    let domain = &situation.domain;
    let acquisition = match situation.stage.acquisition() {
        AcquisitionName::Eivar => Acquisition::Eivar,
        AcquisitionName::Maxvar => Acquisition::MaxVar,
        AcquisitionName::Maxexp => Acquisition::MaxExp,
        AcquisitionName::Imse => Acquisition::Imse,
        AcquisitionName::ExpectedImprovement => Acquisition::BestFit,
        _ => return Ok(domain.draw(situation.wanted, random)),
    };
    let surrogate = model.surrogate(situation.study);
    let uniform = situation.stage.reference == Reference::Uniform;
    let search = |(references, candidates)| match acquisition {
        _ if uniform => Search::uniform(domain, references, candidates, random),
        Acquisition::Imse => domain.even_search(references, candidates, random),
        Acquisition::BestFit => surrogate.best_fit_search(domain, survey, candidates, random),
        _ => survey.search(domain, references, candidates, random),
    };
    situation.choose(&surrogate, acquisition, if uniform { UNIFORM_SEARCH } else { WEIGHTED_SEARCH }, search)
}

/// Finds the best fit among the runs and, by the emulator, among the samples.
fn judge_fit(
    situation: &Situation,
    model: &Model,
    samples: &Points,
    conclusion: &mut Conclusion,
) -> Fallible<()> {
    let (study, data, layout) = (situation.study, &situation.data, &model.layout);
    let samples = samples.select(0..samples.len().min(1000));
    let predictions = model.predict(&samples);
    let typical_noise =
        |output: &Prediction| study.observed_noise(output.noise.iter().sum::<f64>() / samples.len() as f64);
    let measurements = measurements(study, &layout.outputs)?
        .widened(&predictions.iter().map(typical_noise).collect::<Vec<_>>())?;
    let emulated = (0..samples.len())
        .map(|sample| predictions.iter().map(|output| output.means[sample]).collect::<Vec<f64>>());
    let fits = (data
        .inputs
        .iter()
        .zip(data.outputs.iter().map(|run| layout.pick(run)))
        .filter(|_| !study.stochastic)
        .chain(samples.iter().zip(emulated)))
    .map(|(unit, outputs)| (measurements.chi_square(&outputs), unit, outputs))
    .filter(|(chi_square, ..)| chi_square.is_finite());
    let Some((chi_square, unit, outputs)) = fits.min_by(|a, b| a.0.total_cmp(&b.0)) else { return Ok(()) };

    let count = layout.outputs.len();
    let parameters = named(&study.space, unit);
    conclusion.find(
        "best_fit",
        json!({ "parameters": parameters, "chi_square": chi_square, "observations": count }),
    );
    if ChiSquared::new(count as f64)?.sf(chi_square) < UNLIKELY {
        let gaps = measurements.standardised_errors(&outputs);
        let worst = (0..count).max_by(|&a, &b| gaps[a].abs().total_cmp(&gaps[b].abs())).unwrap_or(0);
        conclusion.warnings.push(format!(
            "The best fit is far from the data: its chi-square is {chi_square:.1} for {count} observations, and `{}` is off by {:.1} standard deviations. The posterior is then likely too narrow. Check the ranges and the errors, or allow for the model's own error with `discrepancy_sd` or `[errors] estimate`.",
            study.outputs[layout.outputs[worst]],
            gaps[worst].abs()
        ));
    }
    Ok(())
}
