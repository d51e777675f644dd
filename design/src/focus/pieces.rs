//! The separate pieces of an answer, found from draws of it.

use calibrant_emulator::Points;
use nalgebra::DVector;

use crate::domain::squared_distance;

/// Only so many of the longest links between neighbouring draws can be gaps.
const MOST_GAPS: usize = 6;
/// A link is a gap if it is longer than the draws' sd and this many times the median link, and the log
/// density half-way along it lies this far under that at its ends.
const LONG: f64 = 3.0;
const DEEP: f64 = 3.0;

/// For each draw, the number of its piece, from 0 and in the order of their first draws.
///
/// The draws are joined by their shortest spanning tree, which is cut where it crosses a valley.
pub fn pieces(draws: &Points, log_density: &dyn Fn(&Points) -> Vec<f64>) -> Vec<usize> {
    if draws.len() < 2 {
        return vec![0; draws.len()];
    }
    let links = spanning_tree(&standardised(draws));
    let mut by_length: Vec<&Link> = links.iter().collect();
    by_length.sort_by(|a, b| b.squared_length.total_cmp(&a.squared_length));
    let long = (LONG * LONG * by_length[by_length.len() / 2].squared_length).max(1.0);
    let crosses_valley = |link: &&&Link| {
        let ends = [&draws[link.from], &draws[link.to]];
        let middle: Vec<f64> = ends[0].iter().zip(ends[1]).map(|(a, b)| 0.5 * (a + b)).collect();
        let logs = log_density(&Points::from_rows(draws.dimension(), [ends[0], ends[1], &middle]));
        logs[2] < logs[0].min(logs[1]) - DEEP
    };
    let longest = by_length.iter().take(MOST_GAPS).filter(|link| link.squared_length > long);
    let gaps: Vec<usize> = longest.filter(crosses_valley).map(|link| link.to).collect();
    let mut pieces = vec![0; draws.len()];
    let mut count = 0;
    for link in &links {
        count += usize::from(gaps.contains(&link.to));
        pieces[link.to] = if gaps.contains(&link.to) { count } else { pieces[link.from] };
    }
    pieces
}

struct Link {
    from: usize,
    to: usize,
    squared_length: f64,
}

fn standardised(draws: &Points) -> Points {
    let sd = |input: usize| {
        DVector::from_iterator(draws.len(), draws.iter().map(|draw| draw[input])).variance().sqrt()
    };
    let sds: Vec<f64> = (0..draws.dimension()).map(sd).collect();
    let mut scaled = draws.clone();
    scaled.iter_mut().for_each(|draw| draw.iter_mut().zip(&sds).for_each(|(x, sd)| *x /= sd.max(1e-12)));
    scaled
}

/// By Prim's method, so each link starts at a point that an earlier one has reached.
fn spanning_tree(points: &Points) -> Vec<Link> {
    let link = |from: usize, to: usize| Link {
        from,
        to,
        squared_length: squared_distance(&points[from], &points[to]),
    };
    let mut open: Vec<Link> = (1..points.len()).map(|to| link(0, to)).collect();
    let mut tree = Vec::new();
    while let Some(nearest) =
        (0..open.len()).min_by(|&a, &b| open[a].squared_length.total_cmp(&open[b].squared_length))
    {
        let reached = open.swap_remove(nearest);
        for other in &mut open {
            let shortcut = link(reached.to, other.to);
            if shortcut.squared_length < other.squared_length {
                *other = shortcut;
            }
        }
        tree.push(reached);
    }
    tree
}
