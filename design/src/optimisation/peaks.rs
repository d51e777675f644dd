//! The separate places that may still hold the optimum.

use calibrant_emulator::Points;

use super::{Belief, CUTOFF, Objective, ranked};
use crate::domain::squared_distance;
use crate::{Domain, spread_out};

const STARTS: usize = 40;
/// Points on the line between two peaks, at which a valley is looked for.
const CROSSING: usize = 16;

impl Objective {
    /// The best point by the emulator's mean of each separate piece of the region that `members` fill,
    /// the best first. Pieces are separate if the line between them is somewhere ruled out.
    pub fn peaks(&self, domain: &dyn Domain, members: &Points) -> Points {
        let mut starts = Points::from_rows(members.dimension(), [self.best_run()]);
        starts.append(&members.select(spread_out(members, &starts, STARTS)));
        let unit = self.process.prior().covariance.variance.sqrt().min(self.margin.max(1e-100));
        let mut tops =
            domain.snapped(&self.climb(domain, &starts, &|belief: Belief| (belief.mean - self.best) / unit));
        // A climb can leave the region, and its start then stands for the piece.
        let strays = self
            .implausibility(&tops)
            .into_iter()
            .enumerate()
            .filter(|(_, implausibility)| *implausibility > CUTOFF);
        strays.for_each(|(top, _)| tops[top].copy_from_slice(&starts[top]));
        let are_joined = |a: &[f64], b: &[f64]| {
            let between = |step: usize| {
                a.iter().zip(b).map(|(a, b)| a + (b - a) * step as f64 / CROSSING as f64).collect::<Vec<_>>()
            };
            let line = Points::from_rows(a.len(), (1..CROSSING).map(between));
            squared_distance(a, b) < 1e-4 || self.implausibility(&line).iter().all(|one| *one <= CUTOFF)
        };
        let mut peaks = Points::new(members.dimension());
        for (top, _) in ranked(self.beliefs(&tops).iter().map(|belief| belief.mean)) {
            if !peaks.iter().any(|peak| are_joined(peak, &tops[top])) {
                peaks.push(&tops[top]);
            }
        }
        peaks
    }
}
