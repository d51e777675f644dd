//! Test functions from the literature.

use std::f64::consts::{PI, TAU};
use std::sync::LazyLock;

use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

/// Yuan and Wahba's function, with the noise of Boukouvalas's equation 4.17.
pub(super) fn yuan_wahba(x: f64, random: &mut impl Rng) -> f64 {
    let mean = 2.0 * ((-30.0 * (x - 0.25).powi(2)).exp() + (PI * x * x).sin()) - 2.0;
    mean + (TAU * x).sin().exp() * random.sample::<f64, _>(StandardNormal)
}

/// Morris's function of 20 inputs. Its small coefficients are one fixed normal draw.
pub(super) fn morris(x: &[f64]) -> f64 {
    static SMALL: LazyLock<Vec<f64>> =
        LazyLock::new(|| ChaCha8Rng::seed_from_u64(1991).sample_iter(StandardNormal).take(400).collect());
    let warp =
        |(i, &x): (usize, &f64)| 2.0 * if [2, 4, 6].contains(&i) { 1.1 * x / (x + 0.1) } else { x } - 1.0;
    let w: Vec<f64> = x.iter().enumerate().map(warp).collect();
    let mut y = 5.0 * w[..4].iter().product::<f64>();
    for i in 0..20 {
        y += w[i] * if i < 10 { 20.0 } else { SMALL[21 * i] };
        for j in 0..i {
            y += w[i] * w[j] * if i < 6 { -15.0 } else { SMALL[20 * i + j] };
            y -= if i < 5 { 10.0 * w[i] * w[j] * w[..j].iter().sum::<f64>() } else { 0.0 };
        }
    }
    y
}

pub(super) fn ishigami(x: &[f64]) -> f64 {
    x[0].sin() * (1.0 + 0.1 * x[2].powi(4)) + 7.0 * x[1].sin().powi(2)
}

/// Equation 152 of Vernon's notes.
pub(super) fn two_peaks(x: &[f64]) -> f64 {
    (2.0 * TAU * x[0] - PI).cos() + (TAU * x[1]).sin()
}

pub(super) fn branin(x: &[f64]) -> f64 {
    let valley = x[1] - 5.1 * (x[0] / TAU).powi(2) + 5.0 * x[0] / PI - 6.0;
    valley * valley + 10.0 * (1.0 - 1.0 / (8.0 * PI)) * x[0].cos() + 10.0
}

pub(super) fn hartmann6(x: &[f64]) -> f64 {
    const WELLS: [(f64, [f64; 6], [f64; 6]); 4] = [
        (1.0, [10.0, 3.0, 17.0, 3.5, 1.7, 8.0], [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886]),
        (1.2, [0.05, 10.0, 17.0, 0.1, 8.0, 14.0], [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991]),
        (3.0, [3.0, 3.5, 1.7, 10.0, 17.0, 8.0], [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650]),
        (3.2, [17.0, 8.0, 0.05, 10.0, 0.1, 14.0], [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381]),
    ];
    let well = |(depth, steepness, centre): &(f64, [f64; 6], [f64; 6])| {
        -depth * (-(0..6).map(|i| steepness[i] * (x[i] - centre[i]).powi(2)).sum::<f64>()).exp()
    };
    WELLS.iter().map(well).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_published_optima_hold() {
        assert!((branin(&[PI, 2.275]) - 0.397_887).abs() < 1e-6);
        assert!(
            (hartmann6(&[0.20169, 0.150_011, 0.476_874, 0.275_332, 0.311_652, 0.6573]) + 3.32237).abs()
                < 1e-5
        );
        assert!((two_peaks(&[0.75, 0.25]) - 2.0).abs() < 1e-12);
    }
}
