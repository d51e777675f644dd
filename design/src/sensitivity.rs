//! Sobol indices of an emulator, by Saltelli's and Jansen's estimators.

use calibrant_emulator::{Error, Points, Process};

use crate::{Domain, Random, sobol_points};

/// The points in all the matrices together, roughly.
const POINTS: usize = 50_000;
const ANCHORS: usize = 250;
const DRAWS: usize = 100;
/// Each draw uses one of so many parts of the points, so that its spread holds the sampling error too.
const PARTS: usize = 2;

/// A share of an output's variance, with a 90% interval.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Index {
    /// That of the emulator's mean.
    pub estimate: f64,
    /// From draws of the emulator.
    pub interval: (f64, f64),
}

/// The first-order and the total index of each input, for inputs that are uniform on the cube.
pub fn sobol_indices(
    process: &Process,
    domain: &dyn Domain,
    random: &mut Random,
) -> Result<Vec<[Index; 2]>, Error> {
    let dimension = domain.dimension();
    let rows = (POINTS / (dimension + 2) / 2).next_power_of_two().max(1024);
    // Each row gives A, B, and then A with each input in turn from B.
    let mut points = Points::new(dimension);
    for row in sobol_points(2 * dimension, rows, random).iter() {
        let (a, b) = row.split_at(dimension);
        points.push(a);
        points.push(b);
        (0..dimension)
            .for_each(|input| points.push(&[&a[..input], &b[input..=input], &a[input + 1..]].concat()));
    }
    let (points, anchors) =
        (domain.snapped(&points), domain.snapped(&sobol_points(dimension, ANCHORS, random)));
    let draws = process.wide_realisations((&points, &anchors), DRAWS, || random.normal())?;
    let part = points.len() / PARTS;
    let of_draw = |draw: usize| {
        shares(&draws.as_slice()[draw * points.len() + draw % PARTS * part..][..part], dimension)
    };
    let drawn: Vec<Vec<[f64; 2]>> = (0..DRAWS).map(of_draw).collect();
    let index = |input: usize, order: usize, estimate: f64| {
        let mut values: Vec<f64> = drawn.iter().map(|draw| draw[input][order]).collect();
        values.sort_by(f64::total_cmp);
        Index {
            estimate,
            interval: (values[DRAWS / 20].min(estimate), values[DRAWS - 1 - DRAWS / 20].max(estimate)),
        }
    };
    let estimates = shares(&process.predict(&points).means, dimension).into_iter().enumerate();
    Ok(estimates.map(|(input, [first, total])| [index(input, 0, first), index(input, 1, total)]).collect())
}

fn shares(values: &[f64], dimension: usize) -> Vec<[f64; 2]> {
    let rows = || values.chunks_exact(dimension + 2);
    let average = |term: &dyn Fn(&[f64]) -> f64| rows().map(term).sum::<f64>() / rows().len() as f64;
    let centre = average(&|row| 0.5 * (row[0] + row[1]));
    // The floor gives a constant output indices of zero.
    let variance = average(&|row| 0.5 * ((row[0] - centre).powi(2) + (row[1] - centre).powi(2)))
        .max((1e-9 * centre).powi(2) + 1e-100);
    let of = |input: usize| {
        let first = average(&|row| (row[1] - centre) * (row[2 + input] - row[0]));
        [first, average(&|row| 0.5 * (row[2 + input] - row[0]).powi(2))]
            .map(|part| (part / variance).clamp(0.0, 1.0))
    };
    (0..dimension).map(of).collect()
}
