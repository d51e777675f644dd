//! The moments of an improvement, in logs, so that candidates can be ranked far into the tail.

use crate::normal::{log_cdf, log_density};

/// Below this z the forward recurrence cancels, and the backward one converges.
const TAIL: f64 = -2.0;

/// log E[max(0, X)^power] for X normal with this mean and sd; log P(X > 0) for the power 0.
///
/// The standard moments obey Mₖ = z Mₖ₋₁ + (k − 1) Mₖ₋₂, so the ratios ρₖ = Mₖ/Mₖ₋₁ obey
/// ρₖ = z + (k − 1)/ρₖ₋₁ and ρₖ = k/(ρₖ₊₁ − z).
pub(crate) fn log_moment(mean: f64, sd: f64, power: u32) -> f64 {
    let z = mean / sd;
    let mut log = log_cdf(z) + f64::from(power) * sd.ln();
    if z > TAIL {
        let mut ratio = z + (log_density(z) - log_cdf(z)).exp();
        for order in 1..=power {
            log += ratio.ln();
            ratio = z + f64::from(order) / ratio;
        }
    } else {
        let mut ratio = 0.0;
        for order in (1..=power + 12 + (500.0 / (z * z)) as u32 + (40.0 / -z) as u32).rev() {
            ratio = f64::from(order) / (ratio - z);
            log += if order <= power { ratio.ln() } else { 0.0 };
        }
    }
    log
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moments_match_the_reference_far_into_the_tail() {
        let all: serde_json::Value =
            serde_json::from_str(include_str!("../../../tests/data/reference.json")).unwrap();
        for case in all["improvement"]["cases"].as_array().unwrap() {
            for power in [0, 1, 2, 4] {
                let ours = log_moment(0.7 * case["z"].as_f64().unwrap(), 0.7, power);
                assert!(
                    (ours - case[format!("q{power}")].as_f64().unwrap()).abs() < 1e-8,
                    "{case} {power}: {ours}"
                );
            }
        }
        assert!((log_moment(TAIL - 1e-10, 1.0, 4) - log_moment(TAIL + 1e-10, 1.0, 4)).abs() < 1e-6);
    }
}
