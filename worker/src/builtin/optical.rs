//! Elastic scattering of 7.97 MeV neutrons on calcium-48, in the optical model.
//!
//! Each partial wave solves u″ = (l(l + 1)/ρ² + 2μ/ħ² (U(ρ) − E)) u by Numerov's method. Far from
//! the nucleus u ∝ H⁻ − S·H⁺, which gives the scattering matrix S. Lengths are in fm, energies in MeV.

use calibrant_common::Builtin;
use num_complex::Complex64 as Complex;

const REDUCED_MASS: f64 = 48.0 / 49.0;
/// 2μ/ħ², in 1/(MeV fm²).
const KINETIC: f64 = 0.047_845 * REDUCED_MASS;
/// In the centre-of-mass frame.
const ENERGY: f64 = 7.97 * REDUCED_MASS;
const WAVES: usize = 13;
const STEP: f64 = 0.05;
/// The two steps, both outside the potential, at which u is matched.
const MATCHING: [usize; 2] = [390, 400];

/// The potential at one radius: `central + 2 l·s · spin_orbit`.
struct Potential {
    central: Complex,
    spin_orbit: f64,
}

fn potential(depth: f64, radius: f64, absorption: f64, at: f64) -> Potential {
    let woods_saxon = |radius: f64, diffuseness: f64| {
        1.0 / (1.0 + ((at - radius * (1.0 + 48f64.cbrt())) / diffuseness).exp())
    };
    let (surface, volume) = (woods_saxon(1.0941, 0.2763), woods_saxon(1.33, 0.62));
    Potential {
        central: -Complex::new(
            depth * woods_saxon(radius, 0.6798),
            volume + 4.0 * absorption * surface * (1.0 - surface),
        ),
        spin_orbit: -2.0 * 6.6 * volume * (1.0 - volume) / (0.62 * at),
    }
}

/// The outgoing free wave H⁺ₗ(x) = x hₗ⁽¹⁾(x), by upward recurrence.
fn outgoing(l: usize, x: f64) -> Complex {
    let mut pair = (Complex::cis(x), -Complex::I * Complex::cis(x));
    for order in 0..l {
        pair = (pair.1, (2 * order + 1) as f64 / x * pair.1 - pair.0);
    }
    pair.1
}

/// S for orbital momentum `l` and the eigenvalue `coupling` of 2 l·s.
fn scattering(potentials: &[Potential], l: usize, coupling: f64) -> Complex {
    let factor = |step: usize| {
        let Potential { central, spin_orbit } = potentials[step - 1];
        let barrier = (l * (l + 1)) as f64 / (step as f64 * STEP).powi(2);
        1.0 - STEP * STEP / 12.0 * (barrier + KINETIC * (central + coupling * spin_orbit - ENERGY))
    };
    // u starts as ρ^(l+1). For l = 1 the barrier times u has the limit 2 at the origin.
    let mut wave = vec![Complex::ZERO, Complex::from(STEP.powi(l as i32 + 1))];
    let mut weighted = (Complex::from(if l == 1 { -STEP * STEP / 6.0 } else { 0.0 }), factor(1) * wave[1]);
    for step in 2..=MATCHING[1] {
        weighted = (weighted.1, 12.0 * wave[step - 1] - 10.0 * weighted.1 - weighted.0);
        wave.push(weighted.1 / factor(step));
    }
    let [near, far] = MATCHING.map(|step| outgoing(l, (KINETIC * ENERGY).sqrt() * step as f64 * STEP));
    let ratio = wave[MATCHING[0]] / wave[MATCHING[1]];
    (near.conj() - ratio * far.conj()) / (ratio * far - near)
}

/// dσ/dΩ in mb/sr at each of the measured angles.
pub(super) fn cross_sections(depth: f64, radius: f64, absorption: f64) -> Vec<f64> {
    let potentials: Vec<Potential> =
        (1..=MATCHING[1]).map(|step| potential(depth, radius, absorption, step as f64 * STEP)).collect();
    let both_spins =
        |l: usize| (scattering(&potentials, l, l as f64), scattering(&potentials, l, -(l as f64) - 1.0));
    let waves: Vec<(Complex, Complex)> = (0..WAVES).map(both_spins).collect();
    let cross_section = |degrees: u32| {
        let (sine, cosine) = f64::from(degrees).to_radians().sin_cos();
        let (mut kept, mut flipped) = (Complex::ZERO, Complex::ZERO);
        // Legendre's Pₗ₋₁ and Pₗ, and the derivative of Pₗ.
        let (mut before, mut legendre, mut slope) = (0.0, 1.0, 0.0);
        for (l, (aligned, opposed)) in waves.iter().enumerate() {
            let l = l as f64;
            kept += ((l + 1.0) * (aligned - 1.0) + l * (opposed - 1.0)) * legendre;
            flipped += (aligned - opposed) * sine * slope;
            slope = (l + 1.0) * legendre + cosine * slope;
            (before, legendre) = (legendre, ((2.0 * l + 1.0) * cosine * legendre - l * before) / (l + 1.0));
        }
        const MILLIBARNS_A_SQUARE_FM: f64 = 10.0;
        MILLIBARNS_A_SQUARE_FM * (kept.norm_sqr() + flipped.norm_sqr()) / (4.0 * KINETIC * ENERGY)
    };
    Builtin::ANGLES.map(cross_section).to_vec()
}
