//! Which result counts for a run, and who is to blame for a failure.

use std::collections::BTreeSet;

use calibrant_common::Point;

use super::{Effect, Order, Scheduler, Time};
use crate::record::{Change, Report, Ticket, WorkerId};

/// A run that has failed on this many machines is at fault itself.
const WITNESSES: usize = 3;

impl Scheduler {
    pub(super) fn take_report(
        &mut self,
        now: Time,
        worker: &WorkerId,
        ticket: Ticket,
        point: &Point,
        report: Report,
    ) {
        self.release(worker, ticket);
        self.effects.push(Effect::Send(worker.clone(), Order::Acknowledge(ticket)));
        let Some(study) = self.studies.get_mut(&ticket.study) else { return };
        // After a restore from a backup, the same number may belong to another point.
        let is_news =
            |run: &&mut super::OpenRun| run.point == *point && !run.failures.contains_key(&ticket.attempt);
        let Some(run) = study.open.get_mut(&ticket.run).filter(is_news) else { return };
        run.last_attempt = run.last_attempt.max(ticket.attempt);
        if !report.succeeded {
            run.failures.insert(ticket.attempt, worker.clone());
        }
        if let Some(state) = self.workers.get_mut(worker).filter(|_| !self.rules.own_workers) {
            let health = state.health.entry(ticket.study).or_default();
            match report.succeeded {
                true => (health.has_succeeded, health.streak) = (true, 0),
                false => (health.last_failure, health.streak) = (now, health.streak + 1),
            }
        }
        let ends_run = report.succeeded || self.failure_stands(now, worker, ticket);
        if ends_run {
            self.close(worker, ticket, &report);
        }
        self.store(ticket.study, Change::Reported { ticket, worker: worker.clone(), report, ends_run });
    }

    /// A failure stands once the retries are used up, unless the worker may be the cause and
    /// another could give a second opinion.
    fn failure_stands(&self, now: Time, worker: &WorkerId, ticket: Ticket) -> bool {
        let study = &self.studies[&ticket.study];
        let run = &study.open[&ticket.run];
        if run.failures.len() <= study.policy.retries || study.holders.contains_key(&ticket.run) {
            return false;
        }
        let nodes: BTreeSet<&str> =
            run.failures.values().filter_map(|id| Some(self.workers.get(id)?.node.as_str())).collect();
        self.rules.own_workers
            || self.workers.get(worker).is_some_and(|state| state.health(ticket.study).is_trusted())
            || nodes.len() >= WITNESSES
            || !self.has_sound_worker(now, ticket.study, |id| !run.failed_on(id))
    }

    fn close(&mut self, worker: &WorkerId, ticket: Ticket, report: &Report) {
        let Some(study) = self.studies.get_mut(&ticket.study) else { return };
        let Some(run) = study.open.remove(&ticket.run) else { return };
        study.queue.remove(&ticket.run);
        (study.ended, study.waiting) = (study.ended + 1, false);
        if report.succeeded {
            (study.streak, study.last_failure) = (0, None);
            study.longest = study.longest.max(Some(report.duration));
        } else {
            study.streak += 1;
            study.last_failure = Some(format!("Run {}: {report}", ticket.run.0));
        }
        if study.holders.remove(&ticket.run).is_some() {
            self.cancel_where(|other| (other.study, other.run) == (ticket.study, ticket.run));
        }
        // A trusted worker's failure clears the others that failed the same run.
        if !report.succeeded
            && self.workers.get(worker).is_some_and(|state| state.health(ticket.study).is_trusted())
        {
            for other in run.failures.values().filter(|other| *other != worker) {
                if let Some(health) =
                    self.workers.get_mut(other).and_then(|state| state.health.get_mut(&ticket.study))
                {
                    health.streak = health.streak.saturating_sub(1);
                }
            }
        }
    }
}
