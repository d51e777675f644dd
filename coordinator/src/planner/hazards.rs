//! Failure as information: keeping away from where the simulator fails, and finding that region's edge.

use calibrant_common::Study;
use calibrant_design::{Domain, Random, Survey, Viability};
use calibrant_emulator::Points;

use super::Situation;
use crate::record::{Conclusion, Ending, StudyRecord};

/// Ordinary runs are made only where they are this likely to succeed, against a typical good run.
pub(super) const SAFE: f64 = 0.93;
/// A run that probes the edge is this likely to.
const BOLD: f64 = 0.55;
/// The share of the second half of a stage that probes may lose. The first half has no such limit.
const LATE_LOSSES: f64 = 0.05;

/// Whether an output that is compared on the log scale is zero or less, and so infinitely far off.
fn lacks_logarithm(study: &Study, outputs: &[f64]) -> bool {
    let lacks = |value: f64| value <= 0.0 && !study.missing.contains(&value);
    study.observations.list.iter().any(|one| one.log && lacks(outputs[one.output]))
}

/// The pattern in the study's failures, if they have one.
pub(super) fn learn(record: &StudyRecord) -> Option<Viability> {
    let study = &record.study;
    let objective = study.stages.get(record.stage()).and_then(|stage| study.objective(stage));
    let is_usable = |outputs: &[f64]| {
        !lacks_logarithm(study, outputs) && objective.is_none_or(|(output, _)| !outputs[output].is_nan())
    };
    let previous =
        study.previous_runs.iter().map(|run| (&run.point, run.succeeded() && is_usable(&run.outputs)));
    let works = |ending: &Ending| ending.succeeded && is_usable(&ending.outputs);
    let own = record.runs.iter().filter_map(|run| Some((&run.point, works(run.ending.as_ref()?))));
    let (units, succeeded): (Vec<Vec<f64>>, Vec<bool>) =
        previous.chain(own).map(|(point, succeeded)| (study.space.to_unit(point), succeeded)).unzip();
    Viability::learn(&Points::from_rows(study.space.dimension(), units), &succeeded)
}

/// What is unknown about the edge of the failing region, where it cuts through an answer.
#[derive(Default)]
pub(super) struct Edge {
    /// The share of the answer that may be on the wrong side.
    pub(super) doubt: f64,
    /// A run that would settle some of that, if one can be afforded.
    probe: Option<Points>,
}

impl Edge {
    pub(super) fn survey(situation: &Situation, survey: &Survey, random: &mut Random) -> Self {
        let Some(viability) = situation.domain.viability() else { return Self::default() };
        let draws = situation.domain.snapped(&survey.draws(200, random));
        let risks: Vec<f64> =
            viability.chance(&draws).iter().map(|chance| (1.0 - chance - 0.01).max(0.0)).collect();
        // As much again lies just beyond the edge, where the survey does not go.
        let doubt = 2.0 * risks.iter().sum::<f64>() / risks.len() as f64;

        let record = situation.record;
        let own = record.runs.iter().filter(|run| run.stage == record.stage());
        let late_losses = own
            .skip(situation.stage.runs / 2)
            .filter(|run| run.ending.as_ref().is_some_and(|ending| !ending.succeeded))
            .count();
        let affordable = situation.spent < situation.left
            || (late_losses + 1) as f64 <= LATE_LOSSES * 0.5 * situation.stage.runs as f64;
        let one_is_out =
            viability.chance(&situation.pending).iter().filter(|chance| **chance < 0.9 * SAFE).count() * 4
                > situation.pending.len();
        let mut mark = random.uniform() * risks.iter().map(|risk| risk.powi(3)).sum::<f64>();
        let riskiest = risks.iter().position(|risk| {
            mark -= risk.powi(3);
            mark < 0.0
        });
        let probe = riskiest.filter(|_| affordable && !one_is_out).map(|draw| {
            let mut probe = draws.select([draw]);
            viability.retreat(&mut probe, BOLD);
            probe
        });
        Self { doubt, probe }
    }

    /// Puts the probe first among `chosen`, if the edge matters more than the emulators' `uncertainty`.
    pub(super) fn include(self, chosen: Points, uncertainty: f64, wanted: usize) -> Points {
        let Some(mut points) = self.probe.filter(|_| self.doubt > (0.3 * uncertainty).max(0.002)) else {
            return chosen;
        };
        points.append(&chosen.select(0..chosen.len().min(wanted.saturating_sub(1))));
        points
    }
}

/// Says what the failures meant for the stage.
pub(super) fn report(situation: &Situation, random: &mut Random, conclusion: &mut Conclusion) {
    let failed = situation.record.tally(None).1;
    let endings = situation.record.runs.iter().filter_map(|run| run.ending.as_ref());
    let unlogged = endings.filter(|ending| lacks_logarithm(situation.study, &ending.outputs)).count();
    if unlogged > 0 {
        conclusion.warnings.push(format!("In {unlogged} of the runs, an output with `transform = \"log\"` was zero or less. It cannot match there, so those runs count like failures."));
    }
    if let Some(viability) = situation.domain.viability() {
        let share = viability
            .depth(&random.points(situation.dimension(), 4000))
            .iter()
            .filter(|depth| **depth > 0.0)
            .count() as f64
            / 4000.0;
        conclusion.find("failing_share", share);
        conclusion.warnings.push(format!("The simulator fails over about {:.0}% of the box, and that part is left out of the result. `calibrant logs` shows why it fails.", 100.0 * share));
    } else if failed > 0 {
        conclusion.warnings.push(format!("{failed} of the runs failed, with no clear pattern in the parameters. `calibrant logs` shows why."));
    }
}
