//! Designs that are fixed before any run: grids, Sobol points, and Latin hypercubes.

use calibrant_emulator::Points;

use crate::Random;

/// A Latin hypercube, with its points in the middles of their cells if `centred`.
pub fn latin_hypercube(dimension: usize, count: usize, centred: bool, random: &mut Random) -> Points {
    let mut points = Points::from_rows(dimension, vec![vec![0.0; dimension]; count]);
    for input in 0..dimension {
        for (point, cell) in points.iter_mut().zip(random.permutation(count)) {
            point[input] = (cell as f64 + if centred { 0.5 } else { random.uniform() }) / count as f64;
        }
    }
    points
}

/// Owen-scrambled Sobol points. Past 65,536 points or 256 inputs, a new scrambling begins.
pub fn sobol_points(dimension: usize, count: usize, random: &mut Random) -> Points {
    let seed = random.below(1 << 30);
    let coordinate = |index: usize, input: usize| {
        let scrambling = seed + (index >> 16) + ((input >> 8) << 16);
        f64::from(sobol_burley::sample((index & 0xffff) as u32, (input & 0xff) as u32, scrambling as u32))
    };
    let point = |index| (0..dimension).map(|input| coordinate(index, input)).collect::<Vec<f64>>();
    Points::from_rows(dimension, (0..count).map(point))
}

/// The fullest grid of at most `count` points whose inputs differ by at most one in their numbers
/// of levels. It reaches the cube's faces.
pub fn grid_points(dimension: usize, count: usize) -> Points {
    let (mut levels, mut size) = (vec![1; dimension], count.min(1));
    for input in (0..dimension).cycle() {
        let grown = size / levels[input] * (levels[input] + 1);
        if grown > count || grown == 0 {
            break;
        }
        (size, levels[input]) = (grown, levels[input] + 1);
    }
    let point = |mut index: usize| {
        let coordinate = |&levels: &usize| {
            let level = index % levels;
            index /= levels;
            if levels == 1 { 0.5 } else { level as f64 / (levels - 1) as f64 }
        };
        levels.iter().map(coordinate).collect::<Vec<f64>>()
    };
    Points::from_rows(dimension, (0..size).map(point))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sobol_points_fill_every_elementary_cell_and_grids_are_as_full_as_they_can_be() {
        let points = sobol_points(2, 64, &mut Random::new(1, 0));
        let cells: std::collections::BTreeSet<_> =
            points.iter().map(|x| ((8.0 * x[0]) as u8, (8.0 * x[1]) as u8)).collect();
        assert_eq!(cells.len(), 64);
        assert_eq!([0, 1, 29, 30, 36].map(|count| grid_points(2, count).len()), [0, 1, 25, 30, 36]);
        assert_eq!(grid_points(2, 3), Points::from_rows(2, [[0.0, 0.5], [1.0, 0.5]]));
    }
}
