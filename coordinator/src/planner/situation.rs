//! What a decision starts from.

use calibrant_common::study::{self, Stage};
use calibrant_common::{Point, Study, limits};
use calibrant_design::{Acquisition, Imputation, Search, Surrogate};
use calibrant_emulator::Points;

use super::Fallible;
use super::data::Data;
use super::domain::StudyDomain;
use super::matcher::Matcher;
use crate::record::StudyRecord;

/// The covariances that a search may hold: 512 MB.
const COVARIANCE_ROOM: usize = 64_000_000;
/// The most runs that are chosen from one list of candidates.
const PART: usize = 64;
/// The latest so many runs may be repeated.
const MOST_REPEATABLE: usize = 5000;
const MOST_INCOMPLETE: usize = 100;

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
    /// Runs that this stage has proposed, and may still propose before its checks.
    pub(super) spent: usize,
    pub(super) left: usize,
    pub(super) wanted: usize,
}

impl<'a> Situation<'a> {
    pub(super) fn new(
        record: &'a StudyRecord,
        index: usize,
        confines: Option<&'a Matcher>,
        wanted: usize,
    ) -> Self {
        let study = &*record.study;
        let (stage, space) = (&study.stages[index], &study.space);
        let open = record.runs.iter().filter(|run| run.is_open());
        let all = study
            .previous_runs
            .iter()
            .map(|run| &run.point)
            .chain(record.counted_runs().map(|run| &run.point));
        let spent = record.counted_runs().filter(|run| run.stage == index).count();
        let left = stage.runs.saturating_sub(spent + stage.checks);
        Self {
            record,
            study,
            stage,
            data: Data::of(record),
            domain: StudyDomain::new(record, confines),
            pending: Points::from_rows(space.dimension(), open.map(|run| space.to_unit(&run.point))),
            taken: Points::from_rows(space.dimension(), all.map(|point| space.to_unit(point))),
            spent,
            left,
            wanted: wanted.min(left),
        }
    }

    pub(super) fn dimension(&self) -> usize {
        self.study.space.dimension()
    }

    /// The point that is run for one of the unit cube.
    pub(super) fn runnable(&self, unit: &[f64]) -> Point {
        self.study.as_sent(self.study.space.point_at(unit))
    }

    /// Four runs a parameter start as well as ten, and leave more to be chosen well. Noise takes more.
    fn usual_start(&self) -> usize {
        let least = (4 * self.dimension()).max(8);
        let usual = if self.study.stochastic {
            (3 * least).max(self.stage.runs / 4).min(limits::FISHER_RUNS.max(3 * least))
        } else {
            least
        };
        let most = if self.stage.design.is_some_and(study::Design::is_fisher) {
            limits::FISHER_RUNS
        } else {
            usize::MAX
        };
        usual.min((self.stage.runs / 2).max(self.dimension() + 2)).min(most)
    }

    pub(super) fn imputation(&self) -> Imputation {
        match self.stage.imputation {
            study::Imputation::KrigingBeliever => Imputation::KrigingBeliever,
            study::Imputation::ConstantLiar => Imputation::ConstantLiar,
        }
    }

    /// The size of the initial design: by default, what earlier runs leave of the usual start.
    pub(super) fn initial_runs(&self) -> usize {
        let asked_for = self.stage.design.is_some() || self.stage.replicates.is_some();
        let earlier = if asked_for { 0 } else { self.data.len() };
        self.stage.initial.unwrap_or(self.usual_start().saturating_sub(earlier)).min(self.left)
    }

    /// Whether there are results enough to choose by. While more are on their way, the bar is higher.
    pub(super) fn can_emulate(&self) -> bool {
        let needed = if self.pending.is_empty() { 3 } else { (2 * self.usual_start() / 3).max(3) };
        self.data.len() >= needed
    }

    /// Chooses the wanted runs among the candidates of `search`, which is given its sizes: `usual`
    /// reference points and candidates, unless the study says otherwise.
    ///
    /// A large batch is chosen in parts with fresh candidates, so that its cost grows in proportion.
    pub(super) fn choose(
        &self,
        surrogate: &Surrogate,
        acquisition: Acquisition,
        usual: (usize, usize),
        mut search: impl FnMut((usize, usize)) -> Search,
    ) -> Fallible<Points> {
        let room = COVARIANCE_ROOM / surrogate.directions().max(1);
        let (mut chosen, mut pending, mut taken) =
            (Points::new(self.dimension()), self.pending.clone(), self.taken.clone());
        // Another run would not bring the outputs that one has lacked there, so they are imputed too.
        let incomplete = (0..self.data.len())
            .rev()
            .filter(|&run| self.data.outputs[run].iter().any(|output| output.is_nan()));
        pending.append(&self.data.inputs.select(incomplete.take(MOST_INCOMPLETE)));
        for done in (0..self.wanted).step_by(PART) {
            let count = PART.min(self.wanted - done);
            let candidates = self.stage.candidates.unwrap_or(usual.1.max(3 * count).min(room.isqrt() / 2));
            let references = self.stage.reference_points.unwrap_or(usual.0).min(room / candidates).max(10);
            let mut search = search((references, candidates));
            if self.study.stochastic {
                search = search.with_repeats(
                    &self.domain,
                    &taken.select(taken.len().saturating_sub(MOST_REPEATABLE)..taken.len()),
                );
            }
            let part = search.choose(surrogate, (acquisition, self.imputation()), &pending, &taken, count)?;
            [&mut chosen, &mut pending, &mut taken].into_iter().for_each(|points| points.append(&part));
        }
        Ok(chosen)
    }
}
