use nalgebra::{DMatrix, DVector};

use super::*;

/// Spread over a small part of the square, by the fractional parts of multiples of two irrationals.
fn points(from: u32, to: u32) -> Points {
    let point =
        |step: u32| [0.754_877_666, 0.569_840_291].map(|turn| 0.6 + 0.1 * (turn * f64::from(step)).fract());
    Points::from_rows(2, (from..to).map(point))
}

fn outputs(points: &Points) -> DMatrix<f64> {
    DMatrix::from_fn(points.len(), 3, |run, output| {
        (40.0 * points[run][0] + output as f64).sin() + 5.0 * points[run][1]
    })
}

fn kernel() -> SharedKernel {
    SharedKernel { kernel: Kernel::SquaredExponential, lengths: vec![0.03, 0.05], nugget: 1e-4, degree: 1 }
}

/// Universal kriging of one point by its bordered system of equations: the means, and the share.
fn kriged(runs: &Points, at: &[f64]) -> (Vec<f64>, f64) {
    let count = runs.len();
    let border = |x: &[f64]| {
        let correlations = runs
            .iter()
            .map(|run| (-((run[0] - x[0]) / 0.03).powi(2) - ((run[1] - x[1]) / 0.05).powi(2)).exp());
        DVector::from_iterator(count + 3, correlations.chain([1.0, x[0], x[1]]))
    };
    let mut system = DMatrix::zeros(count + 3, count + 3);
    for (place, run) in runs.iter().enumerate() {
        system.set_column(place, &border(run));
        system.set_row(place, &border(run).transpose());
        system[(place, place)] += 1e-4;
    }
    let weights = system.lu().solve(&border(at)).unwrap();
    (outputs(runs).tr_mul(&weights.rows(0, count)).as_slice().to_vec(), 1.0 + 1e-4 - weights.dot(&border(at)))
}

#[test]
fn predictions_are_those_of_universal_kriging() {
    let (runs, others) = (points(0, 20), points(20, 25));
    let prediction = SharedProcess::condition(&kernel(), &runs, &outputs(&runs)).unwrap().predict(&others);
    for (point, at) in others.iter().enumerate() {
        let (means, share) = kriged(&runs, at);
        assert!(
            prediction.means.row(point).iter().zip(means).all(|(ours, theirs)| (ours - theirs).abs() < 1e-8)
        );
        assert!((prediction.shares[point] / share - 1.0).abs() < 1e-6);
    }
}

#[test]
fn leave_one_out_equals_leaving_each_run_out() {
    let runs = points(0, 20);
    let left_out = SharedProcess::condition(&kernel(), &runs, &outputs(&runs)).unwrap().leave_one_out();
    for run in 0..runs.len() {
        let (means, share) = kriged(&runs.select((0..runs.len()).filter(|other| *other != run)), &runs[run]);
        assert!((left_out.means[(run, 1)] - (outputs(&runs)[(run, 1)] - means[1])).abs() < 1e-7);
        assert!((left_out.shares[run] / share - 1.0).abs() < 1e-6);
    }
}

#[test]
fn a_pending_run_leaves_the_shares_that_its_result_will() {
    let runs = points(0, 20);
    let process = SharedProcess::condition(&kernel(), &runs, &outputs(&runs)).unwrap();
    let at = points(30, 31);
    let share = process.expecting(&points(20, 24)).unwrap().predict(&at).shares[0];
    assert!((share / kriged(&points(0, 24), &at[0]).1 - 1.0).abs() < 1e-6);
}

#[test]
fn the_fit_finds_that_only_one_input_bends_the_outputs() {
    let runs = points(0, 30);
    let start = SharedKernel::typical(Kernel::SquaredExponential, 1, &runs);
    let (fitted, _) = start.refined(&runs, &outputs(&runs)).unwrap();
    assert!(fitted.lengths[1] > 10.0 * fitted.lengths[0], "{fitted:?}");
}
