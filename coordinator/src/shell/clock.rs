use std::time::{Duration, Instant};

use crate::scheduler::Time;

/// The most that one reading can be ahead of the last.
const LONGEST_STEP: Duration = Duration::from_secs(1);

/// Time as the scheduler sees it. It stands still while the shell does, on a stalled disk or a
/// suspended machine, so that heartbeats which wait unread never cost a lease.
pub(super) struct Clock {
    time: Time,
    read: Instant,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self { time: Time::ZERO, read: Instant::now() }
    }

    pub(super) fn now(&mut self) -> Time {
        let before = std::mem::replace(&mut self.read, Instant::now());
        self.time += (self.read - before).min(LONGEST_STEP);
        self.time
    }

    pub(super) fn last(&self) -> Time {
        self.time
    }
}
