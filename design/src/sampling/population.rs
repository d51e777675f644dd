//! A population of Markov chains that share what they have learnt about their target.

use calibrant_emulator::Points;

use super::Mixture;
use crate::Random;
use crate::domain::in_cube;

/// Points with the score that the target gives each.
pub(crate) struct Population {
    pub(crate) points: Points,
    pub(crate) scores: Vec<f64>,
    /// Which point, before the last resampling, each one is a copy of.
    parents: Vec<usize>,
    /// The usual length of a differential move, against the distance between two chains.
    step: f64,
}

/// A density as a function of a costly score.
pub(crate) struct TargetDensity<'a> {
    pub(crate) score: &'a dyn Fn(&Points) -> Vec<f64>,
    pub(crate) log_density: &'a dyn Fn(f64) -> f64,
}

impl Population {
    pub(crate) fn new(points: Points, scores: Vec<f64>) -> Self {
        let step = 1.2 / (points.dimension() as f64).sqrt();
        Self { parents: (0..points.len()).collect(), points, scores, step }
    }

    /// Puts `newcomer` in the place of a chain.
    pub(crate) fn replace(&mut self, chain: usize, newcomer: &[f64], score: f64) {
        self.points[chain].copy_from_slice(newcomer);
        self.scores[chain] = score;
    }

    /// Resamples `count` points by `weights`, then moves them under `target` until the correlation
    /// with where they started is about `memory`, or for `most_sweeps`.
    ///
    /// Jumps drawn from a fitted mixture carry chains between separate modes in the right
    /// proportion. Differential moves, along the line between two other chains, follow shapes that
    /// the mixture fits badly.
    pub(crate) fn renew(
        &mut self,
        weights: &[f64],
        count: usize,
        target: &TargetDensity,
        (memory, most_sweeps): (f64, usize),
        random: &mut Random,
    ) {
        // A mixture overrates the points that it was fitted to, which would bias their jumps. So each
        // half of the population jumps by the mixture of the other half.
        let half = weights.len() / 2;
        let mixtures = [half..weights.len(), 0..half]
            .map(|other| Mixture::fit(&self.points.select(other.clone()), &weights[other], 0.02, random));
        self.parents = random.resample(weights, count);
        self.points = self.points.select(self.parents.iter().copied());
        self.scores = self.parents.iter().map(|&parent| self.scores[parent]).collect();

        let mut memories = vec![1.0; count];
        // How much each kind of move made the chains forget, when it was last tried.
        let (mut by_jump, mut by_difference) = (1.0, 1.0);
        for sweep in 0..most_sweeps {
            // The better kind gets three sweeps in four.
            let jump = if sweep % 4 == 1 { by_jump < by_difference } else { by_jump >= by_difference };
            let moves = if jump { self.jumps(&mixtures, half, random) } else { self.differences(random) };
            let accepted = self.accept(&moves, target, random);
            let forgotten = accepted.iter().map(|&chain| moves.forgetting[chain]).sum::<f64>() / count as f64;
            if jump {
                by_jump = forgotten;
            } else {
                by_difference = forgotten;
                self.step =
                    (self.step * (2.0 * (accepted.len() as f64 / count as f64 - 0.25)).exp()).min(1.0);
            }
            accepted.iter().for_each(|&chain| memories[chain] *= 1.0 - moves.forgetting[chain]);
            if memories.iter().sum::<f64>() < memory * count as f64 {
                break;
            }
        }
    }

    fn jumps(&self, mixtures: &[Mixture; 2], half: usize, random: &mut Random) -> Moves {
        let (count, split) = (self.points.len(), self.parents.partition_point(|parent| *parent < half));
        let mut moves = Moves {
            points: Points::new(self.points.dimension()),
            log_ratios: Vec::new(),
            forgetting: vec![1.0; count],
        };
        for (mixture, chains) in mixtures.iter().zip([0..split, split..count]) {
            let points = mixture.draw(chains.len(), random);
            let (here, there) =
                (mixture.log_density(&self.points.select(chains)), mixture.log_density(&points));
            moves.log_ratios.extend(here.iter().zip(there).map(|(here, there)| here - there));
            moves.points.append(&points);
        }
        moves
    }

    fn differences(&self, random: &mut Random) -> Moves {
        let count = self.points.len();
        let (mut points, mut forgetting) = (self.points.clone(), Vec::with_capacity(count));
        for point in points.iter_mut() {
            let (a, b) = (&self.points[random.below(count)], &self.points[random.below(count)]);
            let step = self.step * (0.5 * random.normal()).exp();
            for (x, (a, b)) in point.iter_mut().zip(a.iter().zip(b)) {
                *x += step * (a - b) * (1.0 + 0.01 * random.normal()) + 1e-13 * random.normal();
            }
            forgetting.push((step * step).min(0.5));
        }
        Moves { points, log_ratios: vec![0.0; count], forgetting }
    }

    /// The Metropolis-Hastings step. Returns the chains that moved.
    fn accept(&mut self, moves: &Moves, target: &TargetDensity, random: &mut Random) -> Vec<usize> {
        let inside: Vec<usize> =
            (0..moves.points.len()).filter(|&chain| in_cube(&moves.points[chain])).collect();
        let scores = (target.score)(&moves.points.select(inside.iter().copied()));
        let mut accepted = Vec::new();
        for (chain, score) in inside.into_iter().zip(scores) {
            let gain = (target.log_density)(score) - (target.log_density)(self.scores[chain]);
            if random.uniform().ln() < gain + moves.log_ratios[chain] {
                self.replace(chain, &moves.points[chain], score);
                accepted.push(chain);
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
    /// The share of its correlation with the start that a chain loses by the move.
    forgetting: Vec<f64>,
}
