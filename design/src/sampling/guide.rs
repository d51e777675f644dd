//! An approximation to a density that follows its bends: a mixture in straightened coordinates.

use calibrant_emulator::Points;

use super::straightening::Straightening;
use super::student::{Component, best_mixture, weighty};
use crate::Random;
use crate::logs::log_sum;

pub(super) struct Guide {
    map: Straightening,
    components: Vec<Component>,
}

/// For each component, log (share · density) at each point.
fn parts(components: &[Component], straight: &Points) -> Vec<Vec<f64>> {
    components.iter().map(|component| component.log_density(straight)).collect()
}

fn totals(parts: &[Vec<f64>]) -> Vec<f64> {
    let mut terms = vec![0.0; parts.len()];
    let total = |point: usize| {
        terms.iter_mut().zip(parts).for_each(|(term, part)| *term = part[point]);
        log_sum(&terms)
    };
    (0..parts.first().map_or(0, Vec::len)).map(total).collect()
}

/// The place of one of `chances`, which sum to 1, in proportion.
fn pick(chances: impl ExactSizeIterator<Item = f64>, random: &mut Random) -> usize {
    let last = chances.len() - 1;
    let mut mark = random.uniform();
    let mut marks = chances.map(|chance| {
        mark -= chance;
        mark
    });
    marks.position(|mark| mark < 0.0).unwrap_or(last)
}

impl Guide {
    pub(super) fn fit(points: &Points, weights: &[f64], random: &mut Random) -> Option<Self> {
        let (points, weights) = weighty(points, weights);
        let map = (points.len() > points.dimension()).then(|| Straightening::fit(&points, &weights))??;
        let straight = map.straighten(&points);
        let components =
            best_mixture(&straight, &weights, &|components| totals(&parts(components, &straight)), random)?;
        Some(Self { map, components })
    }

    fn draw_straight(&self, dimension: usize, count: usize, random: &mut Random) -> Points {
        let draw = |_| {
            let component = pick(self.components.iter().map(|component| component.share), random);
            self.components[component].draw(random)
        };
        Points::from_rows(dimension, (0..count).map(draw))
    }

    /// Independent draws, which may lie outside the cube, with the log density of each.
    pub(super) fn draw(&self, dimension: usize, count: usize, random: &mut Random) -> (Points, Vec<f64>) {
        let straight = self.draw_straight(dimension, count, random);
        let log_stretch = self.map.log_stretch();
        let log_densities =
            totals(&parts(&self.components, &straight)).iter().map(|log| log + log_stretch).collect();
        (self.map.bend(&straight), log_densities)
    }

    /// A proposal for each of `points`, and the log of the guide's density here over that there.
    /// With a `step`, each moves that far within its own component. Without, it jumps anywhere.
    pub(super) fn propose(
        &self,
        points: &Points,
        step: Option<f64>,
        random: &mut Random,
    ) -> (Points, Vec<f64>) {
        let straight = self.map.straighten(points);
        let parts_here = parts(&self.components, &straight);
        let here = totals(&parts_here);
        let moved = match step {
            None => self.draw_straight(points.dimension(), points.len(), random),
            Some(step) => {
                let advance = |(point, from): (usize, &[f64])| {
                    let own = pick(parts_here.iter().map(|part| (part[point] - here[point]).exp()), random);
                    let size = (step * (0.5 * random.normal()).exp()).min(1.0);
                    self.components[own].step(from, size, random)
                };
                Points::from_rows(points.dimension(), straight.iter().enumerate().map(advance))
            }
        };
        let there = totals(&parts(&self.components, &moved));
        (self.map.bend(&moved), here.iter().zip(there).map(|(here, there)| here - there).collect())
    }
}
