//! Bounded minimisation by L-BFGS-B. The library's API stays behind this one function.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;

use basin::{
    BoxBounds, ConstraintDescription, ConstraintSet, Constraints, CostFunction, Executor, FirstOrderState,
    Gradient, Lbfgsb,
};

type Objective<'a> = dyn Fn(&[f64]) -> Option<(f64, Vec<f64>)> + 'a;

struct Problem<'a> {
    objective: &'a Objective<'a>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    progress: &'a RefCell<Progress>,
}

#[derive(Default)]
struct Progress {
    best: Option<(Vec<f64>, f64)>,
    /// Evaluations since the value last fell by more than the tolerance.
    stalled: usize,
    /// Evaluations in all.
    made: usize,
    tolerance: f64,
    rival: f64,
}

impl Constraints for Problem<'_> {
    type Set = ConstraintSet<BoxBounds<Vec<f64>>>;

    fn constraints(&self) -> <Self::Set as ConstraintDescription>::Borrowed<'_> {
        ConstraintSet::new().with_bounds(BoxBounds::new(Some(&self.lower), Some(&self.upper)))
    }
}

impl CostFunction for Problem<'_> {
    type Param = Vec<f64>;
    type Output = f64;
    type Error = Infallible;

    fn cost(&self, at: &Vec<f64>) -> Result<f64, Infallible> {
        Ok(self.cost_and_gradient(at)?.0)
    }
}

impl Gradient for Problem<'_> {
    type Gradient = Vec<f64>;

    fn gradient(&self, at: &Vec<f64>) -> Result<Vec<f64>, Infallible> {
        Ok(self.cost_and_gradient(at)?.1)
    }

    fn cost_and_gradient(&self, at: &Vec<f64>) -> Result<(f64, Vec<f64>), Infallible> {
        let mut progress = self.progress.borrow_mut();
        let best = progress.best.as_ref().map(|(_, value)| *value);
        // A flat answer at the best value ends the search, in the middle of a line search too.
        let outrun = progress.made >= TRIAL && best.is_some_and(|best| best > progress.rival);
        if progress.stalled >= PATIENCE || outrun {
            return Ok((best.unwrap_or(0.0), vec![0.0; at.len()]));
        }
        (progress.stalled, progress.made) = (progress.stalled + 1, progress.made + 1);
        let finite = |(value, gradient): &(f64, Vec<f64>)| {
            value.is_finite() && gradient.iter().all(|slope| slope.is_finite())
        };
        let Some((value, gradient)) = (self.objective)(at).filter(finite) else {
            // A high plateau makes the line search step back.
            return Ok((best.map_or(0.0, |best| best + best.abs() + 1e3), vec![0.0; at.len()]));
        };
        if best.is_none_or(|best| value < best - progress.tolerance) {
            progress.stalled = 0;
        }
        if best.is_none_or(|best| value < best) {
            progress.best = Some((at.clone(), value));
        }
        Ok((value, gradient))
    }
}

const PATIENCE: usize = 4;
/// Evaluations that a search gets before it is compared with its rival.
const TRIAL: usize = 7;
const ITERATIONS: u64 = 100;

/// The lowest point that a descent from `start` finds within `bounds`, and the value there.
///
/// `objective` gives the value and the gradient, or `None` where it is undefined. The search ends
/// when several evaluations in a row gain less than `tolerance`, or when it is still above
/// `rival` after its first few.
pub fn minimise(
    objective: impl Fn(&[f64]) -> Option<(f64, Vec<f64>)>,
    start: &[f64],
    bounds: &[(f64, f64)],
    (tolerance, rival): (f64, f64),
) -> Option<(Vec<f64>, f64)> {
    if start.is_empty() {
        return objective(start).map(|(value, _)| (Vec::new(), value));
    }
    let start: Vec<f64> = start.iter().zip(bounds).map(|(x, (low, high))| x.clamp(*low, *high)).collect();
    // The first step is the gradient itself, so the variables are stretched to make it short.
    let (value, gradient) = objective(&start)?;
    let steepness = gradient.iter().map(|slope| slope * slope).sum::<f64>().sqrt();
    let stretch = if steepness.is_finite() { steepness.max(1.0).sqrt() } else { 1.0 };
    let shrink = |values: &[f64]| values.iter().map(|x| x / stretch).collect::<Vec<f64>>();
    // The solver asks about the start first.
    let first = Cell::new(Some((value, gradient)));
    let stretched = |at: &[f64]| {
        let evaluation = first.take().or_else(|| objective(&shrink(at)));
        evaluation.map(|(value, gradient)| (value, shrink(&gradient)))
    };

    let progress = RefCell::new(Progress { tolerance, rival, ..Progress::default() });
    let (lower, upper) = bounds.iter().map(|(low, high)| (low * stretch, high * stretch)).unzip();
    let problem = Problem { objective: &stretched, lower, upper, progress: &progress };
    let state = FirstOrderState::new(start.iter().map(|x| x * stretch).collect());
    let solver = Lbfgsb::new().with_absolute_projected_gradient_tolerance(1e-3 * tolerance);
    // However the solver ends, the best point seen is the answer.
    let _ = Executor::new(problem, solver, state).max_iter(ITERATIONS).run();
    progress.into_inner().best.map(|(at, value)| (shrink(&at), value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_minimum_on_a_bound_and_avoids_undefined_ground() {
        let bowl = |x: &[f64]| {
            let value = 50.0 * (x[0] - 3.0).powi(2) + (x[1] + 1.0).powi(2);
            (x[1] > -1.5).then(|| (value, vec![100.0 * (x[0] - 3.0), 2.0 * (x[1] + 1.0)]))
        };
        let (at, value) =
            minimise(bowl, &[0.0, 4.0], &[(-5.0, 2.0), (-5.0, 5.0)], (1e-9, f64::INFINITY)).unwrap();
        assert!((at[0] - 2.0).abs() < 1e-9 && (at[1] + 1.0).abs() < 1e-4, "{at:?}");
        assert!((value - 50.0).abs() < 1e-6);
    }
}
