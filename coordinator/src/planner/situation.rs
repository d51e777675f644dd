//! What a decision starts from.

use calibrant_common::Study;
use calibrant_common::study::{self, Stage};
use calibrant_design::Imputation;
use calibrant_emulator::Points;

use super::data::Data;
use super::domain::StudyDomain;
use crate::record::StudyRecord;

pub(super) struct Situation<'a> {
    pub(super) record: &'a StudyRecord,
    pub(super) study: &'a Study,
    pub(super) stage: &'a Stage,
    pub(super) data: Data,
    pub(super) domain: StudyDomain<'a>,
    /// The runs without a result.
    pub(super) pending: Points,
    /// Every run, whatever became of it.
    pub(super) taken: Points,
    /// Runs that this stage has proposed, and may still propose.
    pub(super) spent: usize,
    pub(super) left: usize,
    pub(super) wanted: usize,
}

impl<'a> Situation<'a> {
    pub(super) fn new(record: &'a StudyRecord, index: usize, wanted: usize) -> Self {
        let study = &*record.study;
        let (stage, space) = (&study.stages[index], &study.space);
        let open = record.runs.iter().filter(|run| run.ending.is_none());
        let all =
            study.previous_runs.iter().map(|run| &run.point).chain(record.runs.iter().map(|run| &run.point));
        let spent = record.runs.iter().filter(|run| run.stage == index).count();
        Self {
            record,
            study,
            stage,
            data: Data::of(record),
            domain: StudyDomain::new(space),
            pending: Points::from_rows(space.dimension(), open.map(|run| space.to_unit(&run.point))),
            taken: Points::from_rows(space.dimension(), all.map(|point| space.to_unit(point))),
            spent,
            left: stage.runs.saturating_sub(spent),
            wanted,
        }
    }

    pub(super) fn dimension(&self) -> usize {
        self.study.space.dimension()
    }

    /// Four runs a parameter start as well as ten, and leave more to be chosen well.
    fn usual_start(&self) -> usize {
        (4 * self.dimension()).max(8).min((self.stage.runs / 2).max(self.dimension() + 2))
    }

    /// The size of the initial design: by default, what earlier runs leave of the usual start.
    pub(super) fn initial_runs(&self) -> usize {
        self.stage.initial.unwrap_or(self.usual_start().saturating_sub(self.data.len())).min(self.left)
    }

    /// Whether there are results enough to choose by. While more are on their way, the bar is higher.
    pub(super) fn can_emulate(&self) -> bool {
        let needed = if self.pending.is_empty() { 3 } else { (2 * self.usual_start() / 3).max(3) };
        self.data.len() >= needed
    }

    pub(super) fn imputation(&self) -> Imputation {
        match self.stage.imputation {
            study::Imputation::KrigingBeliever => Imputation::KrigingBeliever,
            study::Imputation::ConstantLiar => Imputation::ConstantLiar,
        }
    }

    /// How many reference points and candidates to compare, given the usual numbers. Unless the
    /// study fixes them, they shrink to keep the covariances of `directions` emulators in 256 MB.
    pub(super) fn search_size(
        &self,
        (references, candidates): (usize, usize),
        directions: usize,
    ) -> (usize, usize) {
        let room = 32_000_000 / directions.max(1);
        let candidates =
            self.stage.candidates.unwrap_or(candidates.max(3 * self.wanted).min(room.isqrt() / 2));
        (
            self.stage
                .reference_points
                .unwrap_or(references.min(room / candidates - candidates.min(room / candidates / 2))),
            candidates,
        )
    }
}
