//! The scheduler and the real store, joined to simulated workers under virtual time.

mod faults;
mod policies;
mod world;

use std::collections::BTreeMap;

use calibrant_planner::RunId;

use super::Scheduler;

impl Scheduler {
    /// What must hold after every step.
    fn check_invariants(&self) {
        for (id, study) in &self.studies {
            let mut holders: BTreeMap<RunId, usize> = BTreeMap::new();
            let tickets = self.workers.values().flat_map(|worker| worker.leases.keys());
            for ticket in tickets.filter(|ticket| ticket.study == *id && study.open.contains_key(&ticket.run))
            {
                *holders.entry(ticket.run).or_default() += 1;
            }
            assert_eq!(study.holders, holders, "the count of leases is right");
            assert!(
                study.queue.iter().eq(study.open.keys().filter(|run| !holders.contains_key(run))),
                "an open run is queued or held"
            );
            assert!(
                study.spent.iter().zip(&study.policy.stages).all(|(spent, stage)| *spent <= stage.runs),
                "the budget holds"
            );
        }
    }
}
