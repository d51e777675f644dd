//! `goal = "history-match"`: the region of parameters that could match the observations.
//!
//! Each wave starts with a refit, and only the latest emulators define the
//! region. So what an overconfident early wave ruled out is not lost for good.

use calibrant_common::study::Acquisition as AcquisitionName;
use calibrant_design::{Acquisition, LevelSet, Random, Region, Survey, Verdict, sample_below};
use calibrant_emulator::Points;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::description::{marginals, named};
use super::emulate::unresolved;
use super::hazards::Edge;
use super::layout::{Subject, target};
use super::matcher::region;
use super::model::{Model, Refit};
use super::{Advance, Fallible, Goal, Situation, State};
use crate::record::Conclusion;

pub(super) struct HistoryMatch;

/// Reference points and candidates.
const SEARCH: (usize, usize) = (600, 200);
/// Once only this share of the region is expected to be wrong, the emulators' variance is small
/// beside the other errors, and more runs would change little.
const USUAL_TOLERANCE: f64 = 0.01;
/// A forecast is stable when its range moves, and its emulator errs, by less than this share of it.
const STABLE: f64 = 0.1;

type Range = (f64, f64);

/// The state of the match at the end of a wave.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Wave {
    /// The study's runs that had ended.
    runs: usize,
    volume: f64,
    remaining_uncertainty: f64,
    /// The outputs whose emulators failed their check.
    widened: Vec<String>,
    sat_out: Vec<String>,
    /// The 5% and 95% points over the region of each `until_stable` output, if it is well emulated.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    forecasts: Vec<Option<Range>>,
}

impl Goal for HistoryMatch {
    fn advance(&self, situation: &Situation, state: &mut State, random: &mut Random) -> Fallible<Advance> {
        let (stage, domain) = (situation.stage, &situation.domain.uniform());
        let ends_wave = state.memory.waves.last().is_none_or(|last| {
            situation.record.ended.len() >= last.runs + stage.wave(&situation.study.space)
        });
        let model = state.update_model(
            situation,
            &Subject::Matching,
            if ends_wave { Refit::Now } else { Refit::WhenDue },
        )?;
        let region = region(situation.study, Some(stage), &model);
        let (survey, uncertainty) = survey(situation, state, &model, &region, random);

        if ends_wave {
            let forecasts = forecasts(situation, &region, random)?;
            state.memory.waves.push(Wave {
                forecasts,
                ..Wave::new(situation, &model, region.volume(domain, &survey), uncertainty)
            });
            state.memory.settled = settled(situation, &state.memory.waves, &region, random);
        }

        let edge = Edge::survey(situation, &survey, random);
        let precise =
            state.has_reached(situation, uncertainty + edge.doubt, stage.tolerance.or(Some(USUAL_TOLERANCE)));
        let advance = match state.memory.waves.last().filter(|_| state.memory.settled) {
            Some(last) => Advance::Enough(if last.volume == 0.0 { "empty" } else { "forecasts-stable" }),
            None if precise => Advance::Enough("tolerance"),
            None if stage.acquisition() == AcquisitionName::Maximin
                || region.surrogate().directions() == 0 =>
            {
                Advance::Runs(edge.include(
                    region.spread(domain, &survey, &situation.taken, situation.wanted),
                    uncertainty,
                    situation.wanted,
                ))
            }
            None => {
                let search = |sizes| region.search(domain, &survey, sizes, random);
                let chosen = situation.choose(region.surrogate(), Acquisition::Boundary, SEARCH, search)?;
                Advance::Runs(edge.include(chosen, uncertainty, situation.wanted))
            }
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
        let (study, space) = (situation.study, &situation.study.space);
        let model = state.update_model(situation, &Subject::Matching, Refit::Now)?;
        let region = region(study, Some(situation.stage), &model);
        let uncertainty = survey(situation, state, &model, &region, random).1;
        state.has_reached(situation, uncertainty, None);
        let found = sample(situation, &region, situation.stage.samples(), random);
        let waves = &mut state.memory.waves;
        waves.retain(|wave| wave.runs < situation.record.ended.len());
        waves.push(Wave::new(situation, &model, found.volume, uncertainty));
        state.memory.settled = false;

        let mut conclusion = Conclusion {
            samples: found.points.iter().map(|unit| space.point_at(unit)).collect(),
            ..Conclusion::default()
        };
        conclusion.find("volume", found.volume);
        conclusion.find("volume_error", found.volume_error);
        conclusion.find("waves", waves.len());
        conclusion.find("cutoff", region.cutoff());
        if found.points.is_empty() {
            conclusion.stopped_because = "empty".to_owned();
            explain_conflict(situation, &model, &region, &found.lowest, &mut conclusion);
        } else {
            conclusion.find("ranges", marginals(space, &conclusion.samples));
            conclusion.find("remaining_uncertainty", uncertainty);
            conclusion.find("effective_sample_size", found.effective_size.round() as u64);
            if uncertainty > 0.3 {
                conclusion.warnings.push(format!("About {:.0}% of the region is expected not to match: the emulators are too vague to rule it out. Raise `runs` and run again.", 100.0 * uncertainty.min(1.0)));
            }
        }
        conclusion.find("by_wave", serde_json::to_value(&*waves)?);
        conclusion.find("emulators", model.describe(study));
        state.model = Some(model);
        Ok(conclusion)
    }
}

impl Wave {
    fn new(situation: &Situation, model: &Model, volume: f64, remaining_uncertainty: f64) -> Self {
        let names = |wanted: fn(Verdict) -> bool| {
            let outputs = model
                .layout
                .outputs
                .iter()
                .enumerate()
                .filter(|(emulator, _)| wanted(model.verdict(*emulator)));
            outputs.map(|(_, &output)| situation.study.outputs[output].clone()).collect()
        };
        Self {
            runs: situation.record.ended.len(),
            volume,
            remaining_uncertainty,
            widened: names(|verdict| matches!(verdict, Verdict::Widened(_))),
            sat_out: names(|verdict| verdict == Verdict::Unsound),
            forecasts: Vec::new(),
        }
    }
}

/// The survey, and the share of the region that may be wrong: all of it while an output sits out.
fn survey(
    situation: &Situation,
    state: &mut State,
    model: &Model,
    region: &Region,
    random: &mut Random,
) -> (Survey, f64) {
    let survey = region.survey(&situation.domain.uniform(), state.memory.proposal.as_ref(), random);
    state.memory.proposal = Some(survey.proposal().clone());
    let complete = region.surrogate().directions() == model.processes.len().max(1);
    let uncertainty = if complete { survey.remaining_uncertainty() } else { 1.0 };
    (survey, uncertainty)
}

fn sample(situation: &Situation, region: &Region, count: usize, random: &mut Random) -> LevelSet {
    let score = |points: &Points, level| {
        let outside = |(implausibility, excess): (f64, f64)| {
            if excess > 0.0 { implausibility.max(region.cutoff()) + excess + 1e-9 } else { implausibility }
        };
        region
            .implausibility(points, level)
            .into_iter()
            .zip(situation.domain.excess(points))
            .map(outside)
            .collect()
    };
    sample_below(&situation.domain.uniform(), &score, region.cutoff(), &situation.data.inputs, count, random)
}

fn forecasts(situation: &Situation, region: &Region, random: &mut Random) -> Fallible<Vec<Option<Range>>> {
    let study = situation.study;
    let outputs: Vec<usize> = (0..study.outputs.len())
        .filter(|&output| situation.stage.until_stable.contains(&study.outputs[output]))
        .collect();
    if outputs.is_empty() {
        return Ok(Vec::new());
    }
    let model = Model::update(None, None, study, &situation.data, &Subject::Outputs(outputs), Refit::Now)?;
    let range = |prediction: calibrant_emulator::Prediction| {
        let mut means = prediction.means.clone();
        means.sort_by(f64::total_cmp);
        (!means.is_empty() && unresolved(prediction) < STABLE)
            .then(|| (means[means.len() / 20], means[19 * means.len() / 20]))
    };
    Ok(model.predict(&sample(situation, region, 2000, random).points).into_iter().map(range).collect())
}

/// Whether the last two waves agree that nothing matches, or on the forecasts. One empty wave is
/// not enough: the next one's runs, where the match came closest, may prove it wrong.
fn settled(situation: &Situation, waves: &[Wave], region: &Region, random: &mut Random) -> bool {
    let [.., before, last] = waves else { return false };
    let stable = |ranges: (&Option<Range>, &Option<Range>)| match ranges {
        (Some(old), Some(new)) => {
            (new.0 - old.0).abs().max((new.1 - old.1).abs()) <= STABLE * (new.1 - new.0)
        }
        _ => false,
    };
    if last.volume == 0.0 {
        before.volume == 0.0 && sample(situation, region, 1, random).points.is_empty()
    } else {
        !last.forecasts.is_empty()
            && before.forecasts.len() == last.forecasts.len()
            && before.forecasts.iter().zip(&last.forecasts).all(stable)
    }
}

/// Says which targets are missed where the match comes `closest`, and what discrepancy would admit it.
fn explain_conflict(
    situation: &Situation,
    model: &Model,
    region: &Region,
    closest: &[f64],
    conclusion: &mut Conclusion,
) {
    let (study, at) = (situation.study, Points::from_rows(closest.len(), [closest]));
    let least = region.implausibility(&at, f64::INFINITY)[0];
    let mut misses = Vec::new();
    for (emulator, (prediction, &output)) in model.predict(&at).iter().zip(&model.layout.outputs).enumerate()
    {
        if let Some(target) = target(study, output).filter(|_| model.verdict(emulator) != Verdict::Unsound) {
            misses.push((
                &study.outputs[output],
                target,
                prediction.means[0],
                target.implausibility(
                    prediction.means[0],
                    prediction.variances[0] + study.observed_noise(prediction.noise[0]),
                ),
            ));
        }
    }
    // Under the multivariate measure no single output has a cut-off, so the worst are each scaled down alike.
    let worst = misses.iter().map(|(.., implausibility)| *implausibility).fold(0.0, f64::max);
    let multivariate =
        situation.stage.implausibility == Some(calibrant_common::study::Implausibility::Multivariate);
    let allowed =
        |own: f64| if multivariate { own * (region.cutoff() / least).sqrt() } else { region.cutoff() };
    misses.retain(|(.., own)| *own > allowed(*own) && *own > 0.01 * worst);

    let (mut targets, mut advice) = (Map::new(), Vec::new());
    for (name, target, mean, own) in misses {
        let gap = target.gap(mean);
        let extra = ((gap / allowed(own)).powi(2) - target.variance).max(0.0).sqrt();
        targets.insert(
            name.clone(),
            json!({ "gap": gap, "implausibility": own, "extra_discrepancy_sd": extra }),
        );
        advice.push(format!(
            "{extra:.3e} for `{name}`, where the simulator runs {}",
            if gap > 0.0 { "high" } else { "low" }
        ));
    }
    if targets.is_empty() {
        return conclusion
            .warnings
            .push("The targets could be met only where the simulator fails.".to_owned());
    }
    let problem = if targets.len() > 1 {
        "These targets cannot all be met at once"
    } else {
        "This target cannot be met"
    };
    conclusion.warnings.push(format!(
        "Nothing in the ranges matches: the least implausibility is {least:.1}. {problem}. A match would need wider ranges, a better model, or a further discrepancy with an sd of {}.",
        advice[..advice.len().min(10)].join("; ")
    ));
    conclusion.find("conflict", json!({ "closest": named(&study.space, closest), "implausibility": least, "targets": Value::Object(targets) }));
}
