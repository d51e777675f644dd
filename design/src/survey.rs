//! Finds where an answer and the doubt about it lie, by adaptive importance sampling.
//!
//! Uniform points miss a narrow posterior or a small region. These are drawn from a mixture that is
//! refitted to them and carried to the next decision, so that one round usually suffices.

use calibrant_emulator::Points;

use crate::logs::{effective_size, log_sum, normalised, tempering};
use crate::sampling::Mixture;
use crate::{Domain, Random, Search};

const POINTS: usize = 2000;
/// Draws from the whole cube let a mode that the emulator has just learnt of be found.
const UNIFORM_SHARE: f64 = 0.15;
/// Rounds end when the weights are worth this many points.
const ENOUGH: f64 = 150.0;
const MOST_ROUNDS: u32 = 12;

/// What a survey sums, at one point and in logs.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Integrands {
    /// The answer's density there.
    pub(crate) mass: f64,
    /// How much a run nearby could matter.
    pub(crate) doubt: f64,
    /// The expected error of `mass`.
    pub(crate) error: f64,
}

/// Weighted points that cover an answer and the places where it is in doubt.
#[derive(Debug, Clone)]
pub struct Survey {
    pub(crate) points: Points,
    log_prior: Vec<f64>,
    pub(crate) log_proposal: Vec<f64>,
    /// Importance weights for the prior times each of the [`Integrands`].
    pub(crate) log_mass: Vec<f64>,
    log_doubt: Vec<f64>,
    log_error: Vec<f64>,
    proposal: Mixture,
}

impl Survey {
    /// Starts from the proposal that an earlier survey left.
    pub(crate) fn take(
        domain: &dyn Domain,
        read: &dyn Fn(&Points) -> Vec<Integrands>,
        earlier: Option<&Mixture>,
        random: &mut Random,
    ) -> Self {
        let earlier = earlier.filter(|mixture| mixture.dimension() == domain.dimension());
        let mut proposal = earlier.cloned().unwrap_or_else(|| Mixture::uniform(domain.dimension()));
        let mut round = 0;
        loop {
            round += 1;
            let mut survey = Self::draw(domain, read, proposal, random);
            let (mass, doubt) = (worth(&survey.log_mass), worth(&survey.log_doubt));
            survey.adapt(random);
            // Doubt that lies on a thin boundary can never be hit well, so each round asks for less.
            let enough = ENOUGH / f64::from(round).sqrt();
            if mass >= enough && doubt >= enough / f64::from(round) || round == MOST_ROUNDS {
                return survey;
            }
            proposal = survey.proposal;
        }
    }

    fn draw(
        domain: &dyn Domain,
        read: &dyn Fn(&Points) -> Vec<Integrands>,
        proposal: Mixture,
        random: &mut Random,
    ) -> Self {
        let points = proposal.draw(POINTS, random);
        let snapped = domain.snapped(&points);
        let log_proposal = proposal.log_density(&points);
        let (log_prior, integrands) = (domain.log_prior(&snapped), read(&snapped));
        let weigh = |part: fn(&Integrands) -> f64| {
            (0..POINTS)
                .map(|point| log_prior[point] - log_proposal[point] + part(&integrands[point]))
                .collect()
        };
        let (log_mass, log_doubt, log_error) =
            (weigh(|at| at.mass), weigh(|at| at.doubt), weigh(|at| at.error));
        Self { points, log_prior, log_proposal, log_mass, log_doubt, log_error, proposal }
    }

    fn adapt(&mut self, random: &mut Random) {
        let least = ENOUGH.max(30.0 * self.points.dimension() as f64).min(0.3 * POINTS as f64);
        let (mass, doubt) = (tempered(&self.log_mass, least), tempered(&self.log_doubt, least));
        let weights: Vec<f64> =
            mass.iter().zip(doubt).map(|(mass, doubt)| 0.3 * mass + 0.7 * doubt).collect();
        self.proposal = Mixture::fit(&self.points, &weights, UNIFORM_SHARE, random);
    }

    /// The proposal to start the next survey from.
    pub fn proposal(&self) -> &Mixture {
        &self.proposal
    }

    /// The answer's expected error, as a share of it: 0 is exact, and from about 1 nothing is known.
    pub fn remaining_uncertainty(&self) -> f64 {
        (log_sum(&self.log_error) - log_sum(&self.log_mass)).exp().min(2.0)
    }

    /// Points in proportion to the answer, with repeats.
    pub fn draws(&self, count: usize, random: &mut Random) -> Points {
        self.points.select(random.resample(&normalised(&self.log_mass, 1.0), count))
    }

    /// At most `references` points in proportion to the doubt, and `candidates` near them.
    pub fn search(
        &self,
        domain: &dyn Domain,
        references: usize,
        candidates: usize,
        random: &mut Random,
    ) -> Search {
        // Drawing by slightly flattened weights spends fewer draws on repeats.
        let odds = tempered(&self.log_doubt, 0.5 * ENOUGH);
        let draws = random.resample(&odds, references);
        let kept: Vec<(usize, f64)> =
            draws.chunk_by(|a, b| a == b).map(|same| (same[0], same.len() as f64)).collect();
        let log_weights = kept.iter().map(|&(point, times)| {
            2.0 * self.log_prior[point] - self.log_proposal[point] + (times / odds[point]).ln()
        });
        let reference = domain.snapped(&self.points.select(kept.iter().map(|(point, _)| *point)));

        // A run just outside the answer often says most about it, so candidates are scattered
        // by differences between points, which follow the answer's shape.
        let mut near = self.points.select(random.resample(&odds, candidates - candidates / 10));
        for point in near.iter_mut() {
            let [a, b] = [(); 2].map(|()| &self.points[draws[random.below(draws.len())]]);
            let reach = random.uniform().powi(2);
            point
                .iter_mut()
                .zip(a.iter().zip(b))
                .for_each(|(x, (a, b))| *x = (*x + reach * (a - b)).clamp(0.0, 1.0));
        }
        near.append(&random.points(domain.dimension(), candidates / 10));
        Search::weighted(domain, reference, log_weights.collect(), &near)
    }
}

/// Normalised weights, flattened until they are worth `least` points.
fn tempered(logs: &[f64], least: f64) -> Vec<f64> {
    normalised(logs, tempering(logs, least, 1.0))
}

/// How many points the weights are worth, but for the ten largest: a few lucky hits in a corner do
/// not show that the proposal is astray.
fn worth(logs: &[f64]) -> f64 {
    let mut sorted = logs.to_vec();
    let cap = *sorted.select_nth_unstable_by(10, |a, b| b.total_cmp(a)).1;
    effective_size(&normalised(&logs.iter().map(|log| log.min(cap)).collect::<Vec<_>>(), 1.0))
}
