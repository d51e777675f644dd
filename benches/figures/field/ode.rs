//! Fixed-step integrators for the field problems' differential equations.

use nalgebra::{SMatrix, SVector};

/// Advances `state` by `span` in equal steps of the classical Runge-Kutta method.
pub(crate) fn runge_kutta<const N: usize>(
    rates: impl Fn(SVector<f64, N>) -> SVector<f64, N>,
    state: &mut SVector<f64, N>,
    span: f64,
    steps: usize,
) {
    let step = span / steps as f64;
    for _ in 0..steps {
        let first = rates(*state);
        let second = rates(*state + 0.5 * step * first);
        let third = rates(*state + 0.5 * step * second);
        let fourth = rates(*state + step * third);
        *state += step / 6.0 * (first + 2.0 * (second + third) + fourth);
    }
}

/// Likewise by the L-stable Rosenbrock method of the second order, for stiff equations.
pub(super) fn rosenbrock(
    rates: impl Fn(SVector<f64, 9>) -> SVector<f64, 9>,
    state: &mut SVector<f64, 9>,
    span: f64,
    steps: usize,
) {
    const NUDGE: f64 = 1e-5;
    let step = span / steps as f64;
    let gamma = 1.0 - 0.5f64.sqrt();
    for _ in 0..steps {
        let slope = rates(*state);
        let mut system = SMatrix::<f64, 9, 9>::identity();
        for (index, mut column) in system.column_iter_mut().enumerate() {
            let mut nudged = *state;
            nudged[index] += NUDGE;
            column -= gamma * step * (rates(nudged) - slope) / NUDGE;
        }
        let system = system.lu();
        let solve = |right| system.solve(&right).unwrap_or(SVector::repeat(f64::NAN));
        let first = solve(slope);
        let second = solve(rates(*state + step * first) - 2.0 * first);
        *state += step * (1.5 * first + 0.5 * second);
    }
}
