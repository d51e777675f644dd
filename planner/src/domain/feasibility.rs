//! Failure as information: keeping away from where the simulator fails, and finding that region's edge.

use calibrant_common::{Point, Study};
use calibrant_design::{Random, Viability};
use calibrant_emulator::Points;

use super::on_cube;
use crate::decision::Context;
use crate::findings::Conclusion;
use crate::{Ending, StudyRecord};

/// Ordinary runs are made only where they are this likely to succeed, against a typical good run.
pub(super) const SAFE: f64 = 0.93;
/// A run that probes the edge is this likely to.
const BOLD: f64 = 0.55;
/// The share of the second half of a stage that probes may lose. The first half has no such limit.
const LATE_LOSSES: f64 = 0.05;
/// Uniform points that measure the failing share of the box to about a hundredth.
const SHARE_POINTS: usize = 4000;

/// Whether an output that is compared on the log scale is zero or less, and so infinitely far off.
fn lacks_logarithm(study: &Study, outputs: &[f64]) -> bool {
    let lacks = |value: f64| value <= 0.0 && !study.missing.contains(&value);
    study.observations.list.iter().any(|one| one.log && lacks(outputs[one.output]))
}

/// The pattern in the study's failures, if they have one.
pub(crate) fn learn_feasibility(record: &StudyRecord) -> Option<Viability> {
    let study = &record.study;
    let objective = study.stages.get(record.stage()).and_then(|stage| study.objective(stage));
    let is_usable = |outputs: &[f64]| {
        !lacks_logarithm(study, outputs) && objective.is_none_or(|(output, _)| !outputs[output].is_nan())
    };
    let previous =
        study.previous_runs.iter().map(|run| (&run.point, run.succeeded() && is_usable(&run.outputs)));
    let works = |ending: &Ending| ending.succeeded && is_usable(&ending.outputs);
    let own = record.runs.iter().filter_map(|run| Some((&run.point, works(run.ending.as_ref()?))));
    let (points, succeeded): (Vec<&Point>, Vec<bool>) = previous.chain(own).unzip();
    Viability::learn(&on_cube(&study.space, points), &succeeded)
}

/// What is unknown about the edge of the failing region, where it cuts through an answer.
#[derive(Default)]
pub(crate) struct FeasibilityBoundary {
    /// The share of the answer that may be on the wrong side.
    pub(crate) doubt: f64,
    /// A run that would settle some of that, if one can be afforded.
    probe: Option<Points>,
}

impl FeasibilityBoundary {
    /// From rough `draws` of the answer.
    pub(crate) fn survey(context: &Context, draws: &Points, random: &mut Random) -> Self {
        let Some(feasibility) = &context.domain.feasibility else { return Self::default() };
        if draws.is_empty() {
            return Self::default();
        }
        let risks: Vec<f64> =
            feasibility.chance(draws).iter().map(|chance| (1.0 - chance - 0.01).max(0.0)).collect();
        // As much again lies just beyond the edge, where the survey does not go.
        let doubt = 2.0 * risks.iter().sum::<f64>() / risks.len() as f64;

        let risky_pending =
            feasibility.chance(&context.pending).into_iter().filter(|chance| *chance < 0.9 * SAFE).count();
        let is_probing = 4 * risky_pending > context.pending.len();
        let mut mark = random.uniform() * risks.iter().map(|risk| risk.powi(3)).sum::<f64>();
        let riskiest = risks.iter().position(|risk| {
            mark -= risk.powi(3);
            mark < 0.0
        });
        let probe = riskiest.filter(|_| can_afford_a_failure(context) && !is_probing).map(|draw| {
            let mut probe = draws.select([draw]);
            feasibility.retreat(&mut probe, BOLD);
            probe
        });
        Self { doubt, probe }
    }

    /// Puts the probe first among `chosen`, if the edge matters more than the emulators' `uncertainty`.
    pub(crate) fn include(self, chosen: Points, uncertainty: f64, wanted: usize) -> Points {
        let Some(mut points) = self.probe.filter(|_| self.doubt > (0.3 * uncertainty).max(0.002)) else {
            return chosen;
        };
        points.append(&chosen.select(0..chosen.len().min(wanted.saturating_sub(1))));
        points
    }
}

fn can_afford_a_failure(context: &Context) -> bool {
    let record = context.record;
    let late_runs = record.runs.iter().filter(|run| run.stage == record.stage()).skip(context.stage.runs / 2);
    let late_losses =
        late_runs.filter(|run| run.ending.as_ref().is_some_and(|ending| !ending.succeeded)).count();
    context.spent < context.left || (late_losses + 1) as f64 <= LATE_LOSSES * 0.5 * context.stage.runs as f64
}

/// Says what the failures meant for the stage.
pub(crate) fn report_failures(context: &Context, random: &mut Random, conclusion: &mut Conclusion) {
    let failed = context.record.tally(None).failed;
    let endings = context.record.runs.iter().filter_map(|run| run.ending.as_ref());
    let unlogged = endings.filter(|ending| lacks_logarithm(context.study, &ending.outputs)).count();
    if unlogged > 0 {
        conclusion.warnings.push(format!(
            "In {unlogged} of the runs, an output with `transform = \"log\"` was zero or less. It cannot \
             match there, so those runs count like failures."
        ));
    }
    if let Some(feasibility) = &context.domain.feasibility {
        let depths = feasibility.depth(&random.points(context.dimension(), SHARE_POINTS));
        let share = depths.iter().filter(|depth| **depth > 0.0).count() as f64 / SHARE_POINTS as f64;
        conclusion.findings.failing_share = Some(share);
        conclusion.warnings.push(format!(
            "The simulator fails over about {:.0}% of the box, and that part is left out of the result. \
             `calibrant logs` shows why it fails.",
            100.0 * share
        ));
    } else if failed > 0 {
        conclusion.warnings.push(format!(
            "{failed} of the runs failed, with no clear pattern in the parameters. `calibrant logs` shows why."
        ));
    }
}
