use calibrant_planner::Phase;
use rand::RngExt;
use rayon::prelude::*;

use super::world::{Faults, LEASE, Machine, World};
use crate::change::Change;

const TWO_STAGES: &str = "
[[stage]]\ngoal = 'calibrate'\nruns = 12\ninitial = 5
[[stage]]\ngoal = 'calibrate'\nruns = 7\nschedule = 'synchronous'\nbatch = 3";
const ONE_STAGE: &str = "retries = 0\n[[stage]]\ngoal = 'calibrate'\nruns = 10\nbatch = 2";

/// Returns how many attempts were abandoned, to show that the faults bit.
fn survive(seed: u64) -> usize {
    let mut world = World::new(seed, (1..=1 + seed as usize % 4).map(Machine::with_slots).collect());
    world.simulator = |point| (1 + (point.0[0] * 1e3) as u64 % 15, point.0[0] < 0.04);
    let mut chance =
        |most: f64| if world.random.random_bool(0.7) { world.random.random_range(0.0..most) } else { 0.0 };
    world.faults = Faults {
        lost: chance(0.4),
        late: chance(0.4),
        duplicated: chance(0.4),
        partition: chance(0.05),
        worker_crash: chance(0.03),
        coordinator_crash: chance(0.1),
    };
    let studies = [(world.submit("first", TWO_STAGES), 19), (world.submit("second", ONE_STAGE), 10)];
    (0..150).for_each(|_| world.step());
    world.faults = Faults::default();
    world.finish(2000);

    for (id, budget) in studies {
        let record = world.stored(id);
        assert_eq!((record.phase, record.runs.len()), (Phase::Finished, budget), "seed {seed}");
        for run in &record.runs {
            let ends_it = |change: &Change| matches!(change, Change::Reported { ticket, ends_run: true, .. } if ticket.run == run.id);
            assert_eq!(
                world.journal.iter().filter(|(_, study, change)| *study == id && ends_it(change)).count(),
                1,
                "seed {seed}"
            );
            // A lost worker is no failure of the simulator, and each result belongs to its point.
            let ending = run.ending.as_ref().unwrap();
            assert_eq!(ending.succeeded, run.point.0[0] >= 0.04, "seed {seed}");
            assert!(!ending.succeeded || ending.outputs == [2.0 * run.point.0[0]], "seed {seed}");
            assert!(ending.succeeded || !world.acknowledged.contains(&(id, run.id)), "seed {seed}");
        }
    }
    world.journal.iter().filter(|(.., change)| matches!(change, Change::Abandoned { .. })).count()
}

#[test]
fn every_run_gets_exactly_one_result_under_a_thousand_fault_schedules() {
    let disturbed = (0..1000).into_par_iter().filter(|&seed| survive(seed) > 0).count();
    assert!(disturbed > 800, "{disturbed}");
}

#[test]
fn a_restart_leaves_runs_with_the_workers_that_hold_them() {
    let mut world = World::new(1, vec![Machine::with_slots(2); 2]);
    world.simulator = |_| (5 * LEASE, false);
    let id = world.submit("long", "[[stage]]\ngoal = 'calibrate'\nruns = 4");
    (0..LEASE).for_each(|_| world.step());
    world.restart();
    world.finish(7 * LEASE);
    assert_eq!(world.assignments(id).len(), 4);
}

#[test]
fn a_long_refit_costs_no_lease() {
    let mut world = World::new(1, vec![Machine::with_slots(1); 3]);
    world.planning_time = 4 * LEASE;
    world.simulator = |point| (LEASE + (point.0[0] * 60.0) as u64, false);
    let id = world.submit("slow", "[[stage]]\ngoal = 'calibrate'\nruns = 12");
    world.finish(2000);
    assert_eq!(world.assignments(id).len(), 12);
}
