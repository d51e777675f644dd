//! A population of Markov chains that share what they have learnt about their target.

use std::ops::Range;

use calibrant_emulator::Points;
use nalgebra::DVector;

use super::Mixture;
use super::guide::Guide;
use crate::Random;
use crate::domain::in_cube;

/// Points with the score that the target gives each.
pub(crate) struct Population {
    pub(crate) points: Points,
    pub(crate) scores: Vec<f64>,
    /// Which point, before the last resampling, each one is a copy of.
    parents: Vec<usize>,
    /// The usual length of a differential move, against the distance between two chains.
    difference_step: f64,
    /// The usual size of a guided step, from 0 to 1.
    guided_step: f64,
}

/// What some points say of a target, in the forms that moves need.
pub(super) struct Proposals {
    mixture: Mixture,
    guide: Option<Guide>,
}

impl Proposals {
    pub(super) fn fit(points: &Points, weights: &[f64], random: &mut Random) -> Self {
        Self {
            mixture: Mixture::fit(points, weights, 0.02, random),
            guide: Guide::fit(points, weights, random),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Move {
    /// To an independent draw of the mixture, which suits separate modes and parameters that fill their range.
    Jump,
    /// To an independent draw of the guide, which suits ridges.
    GuidedJump,
    /// Part of the way there, which still works where the guide is only roughly right.
    GuidedStep,
    /// Along the line between two other chains, which needs no fit at all.
    Difference,
}

const CYCLE: [Move; 5] = [Move::GuidedJump, Move::Jump, Move::GuidedStep, Move::Difference, Move::GuidedStep];
/// A kind of jump that fewer chains than this accept is tried only in every third cycle.
const RARELY: f64 = 0.05;
/// Steps are tuned so that this share of them is accepted.
const ACCEPTANCE: f64 = 0.27;

/// A density as a function of a costly score.
pub(crate) struct TargetDensity<'a> {
    pub(crate) score: &'a dyn Fn(&Points) -> Vec<f64>,
    pub(crate) log_density: &'a dyn Fn(f64) -> f64,
}

impl Population {
    pub(crate) fn new(points: Points, scores: Vec<f64>) -> Self {
        let difference_step = 1.2 / (points.dimension() as f64).sqrt();
        Self { parents: (0..points.len()).collect(), points, scores, difference_step, guided_step: 0.5 }
    }

    /// Puts `newcomer` in the place of a chain.
    pub(crate) fn replace(&mut self, chain: usize, newcomer: &[f64], score: f64) {
        self.points[chain].copy_from_slice(newcomer);
        self.scores[chain] = score;
    }

    /// Resamples `count` points by `weights`, then moves them under `target` until the correlation
    /// with where they started is about `memory`, or for `most_sweeps`.
    pub(crate) fn renew(
        &mut self,
        weights: &[f64],
        count: usize,
        target: &TargetDensity,
        effort: (f64, usize),
        random: &mut Random,
    ) {
        // A fit overrates the points that it was fitted to, which would bias their moves. So each
        // half of the population moves by what was fitted to the other half.
        let half = weights.len() / 2;
        let [first, second] = [half..weights.len(), 0..half]
            .map(|other| Proposals::fit(&self.points.select(other.clone()), &weights[other], random));
        self.parents = random.resample(weights, count);
        self.points = self.points.select(self.parents.iter().copied());
        self.scores = self.parents.iter().map(|&parent| self.scores[parent]).collect();
        let split = self.parents.partition_point(|parent| *parent < half);
        self.mix(&[(&first, 0..split), (&second, split..count)], target, effort, random);
    }

    /// Moves each range of chains by its proposals, for as long as [`Population::renew`] does.
    pub(super) fn mix(
        &mut self,
        groups: &[(&Proposals, Range<usize>)],
        target: &TargetDensity,
        (memory, most_sweeps): (f64, usize),
        random: &mut Random,
    ) {
        let start = self.points.clone();
        let mut rare = Vec::new();
        let mut sweeps = 0;
        for (turn, kind) in CYCLE.into_iter().cycle().enumerate() {
            if rare.contains(&kind) && !(turn / CYCLE.len()).is_multiple_of(3) {
                continue;
            }
            let mut moves = Moves { points: Points::new(start.dimension()), log_ratios: Vec::new() };
            for (proposals, chains) in groups {
                let (points, log_ratios) =
                    self.propose(kind, proposals, self.points.select(chains.clone()), random);
                moves.points.append(&points);
                moves.log_ratios.extend(log_ratios);
            }
            let accepted = self.accept(&moves, target, random) as f64 / start.len() as f64;
            let tuning = (2.0 * (accepted - ACCEPTANCE)).exp();
            match kind {
                Move::Difference => self.difference_step = (self.difference_step * tuning).min(1.0),
                Move::GuidedStep => self.guided_step = (self.guided_step * tuning).min(1.0),
                jump if accepted < RARELY => rare.push(jump),
                _ => {}
            }
            sweeps += 1;
            if sweeps >= most_sweeps || sweeps >= CYCLE.len() - 1 && self.correlation_with(&start) < memory {
                break;
            }
        }
    }

    fn propose(
        &self,
        kind: Move,
        proposals: &Proposals,
        mut points: Points,
        random: &mut Random,
    ) -> (Points, Vec<f64>) {
        match (kind, &proposals.guide) {
            (Move::GuidedJump, Some(guide)) => guide.propose(&points, None, random),
            (Move::GuidedStep, Some(guide)) => guide.propose(&points, Some(self.guided_step), random),
            (Move::Jump, _) => {
                let moved = proposals.mixture.draw(points.len(), random);
                let there = proposals.mixture.log_density(&moved);
                (
                    moved,
                    proposals
                        .mixture
                        .log_density(&points)
                        .iter()
                        .zip(there)
                        .map(|(here, there)| here - there)
                        .collect(),
                )
            }
            _ => {
                for point in points.iter_mut() {
                    let [a, b] = [(); 2].map(|()| &self.points[random.below(self.points.len())]);
                    let step = self.difference_step * (0.5 * random.normal()).exp();
                    for (x, (a, b)) in point.iter_mut().zip(a.iter().zip(b)) {
                        *x += step * (a - b) + 1e-13 * (random.uniform() - 0.5);
                    }
                }
                let log_ratios = vec![0.0; points.len()];
                (points, log_ratios)
            }
        }
    }

    /// The largest, over the inputs, of the correlation between the chains now and at `start`.
    fn correlation_with(&self, start: &Points) -> f64 {
        let of_input = |input: usize| {
            let [now, then] = [&self.points, start].map(|points| {
                let values = DVector::from_iterator(points.len(), points.iter().map(|point| point[input]));
                values.add_scalar(-values.mean())
            });
            now.dot(&then) / (now.norm() * then.norm())
        };
        (0..start.dimension()).map(of_input).fold(0.0, f64::max)
    }

    /// The Metropolis-Hastings step. Returns how many chains moved.
    fn accept(&mut self, moves: &Moves, target: &TargetDensity, random: &mut Random) -> usize {
        let inside: Vec<usize> =
            (0..moves.points.len()).filter(|&chain| in_cube(&moves.points[chain])).collect();
        let scores = (target.score)(&moves.points.select(inside.iter().copied()));
        let mut accepted = 0;
        for (chain, score) in inside.into_iter().zip(scores) {
            let gain = (target.log_density)(score) - (target.log_density)(self.scores[chain]);
            if random.uniform().ln() < gain + moves.log_ratios[chain] {
                self.replace(chain, &moves.points[chain], score);
                accepted += 1;
            }
        }
        accepted
    }

    /// How many independent draws the points are worth for the worst parameter's mean, allowing
    /// for what copies of one parent still have in common.
    pub(crate) fn effective_size(&self) -> f64 {
        let count = self.points.len() as f64;
        let worth = |input: usize| {
            let mean = self.points.iter().map(|point| point[input]).sum::<f64>() / count;
            let mut families = vec![0.0; self.parents.last().map_or(0, |last| last + 1)];
            let mut squares = 0.0;
            for (point, &parent) in self.points.iter().zip(&self.parents) {
                families[parent] += point[input] - mean;
                squares += (point[input] - mean).powi(2);
            }
            count * squares / families.iter().map(|sum| sum * sum).sum::<f64>()
        };
        (0..self.points.dimension()).map(worth).fold(count, f64::min)
    }
}

struct Moves {
    points: Points,
    /// log q(here | there) − log q(there | here)
    log_ratios: Vec<f64>,
}
