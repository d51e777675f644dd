//! Chemical reactions, simulated exactly by Gillespie's algorithm.

use rand::{Rng, RngExt};

/// The counts of each species at times 1 to 10.
fn simulate<const SPECIES: usize, const REACTIONS: usize>(
    mut counts: [f64; SPECIES],
    changes: [[i8; SPECIES]; REACTIONS],
    hazards: impl Fn([f64; SPECIES]) -> [f64; REACTIONS],
    random: &mut impl Rng,
) -> Vec<[f64; SPECIES]> {
    /// Rates that are far too high would never finish.
    const MOST_EVENTS: usize = 20_000_000;
    let (mut time, mut seen) = (0.0, Vec::new());
    for _ in 0..MOST_EVENTS {
        let hazards = hazards(counts).map(|hazard| hazard.max(0.0));
        let total: f64 = hazards.iter().sum();
        time -= random.random_range(f64::MIN_POSITIVE..1.0).ln() / total;
        seen.resize(time.min(10.0) as usize, counts);
        if seen.len() == 10 {
            break;
        }
        let mut mark = total * random.random::<f64>();
        let fired = hazards.iter().position(|hazard| {
            mark -= hazard;
            mark < 0.0
        });
        fired.into_iter().for_each(|fired| {
            counts.iter_mut().zip(changes[fired]).for_each(|(count, change)| *count += f64::from(change))
        });
    }
    seen.resize(10, [f64::NAN; SPECIES]);
    seen
}

/// 2P ⇌ P₂ from 301 monomers: their number at each time.
pub(super) fn dimerisation(k1: f64, k2: f64, random: &mut impl Rng) -> Vec<f64> {
    let hazards = |[p, p2]: [f64; 2]| [0.5 * k1 * p * (p - 1.0), k2 * p2];
    simulate([301.0, 0.0], [[-2, 1], [2, -1]], hazards, random).iter().map(|[p, _]| *p).collect()
}

/// A gene that its own protein's dimer represses: each species at time 10. The rates other than
/// those of transcript and protein decay are Wilkinson's.
pub(super) fn autoregulation(k7: f64, k8: f64, random: &mut impl Rng) -> Vec<f64> {
    let hazards = |[g, bound, r, p, p2]: [f64; 5]| {
        [g * p2, 10.0 * bound, 0.01 * g, 10.0 * r, 0.5 * p * (p - 1.0), p2, k7 * r, k8 * p]
    };
    let changes = [
        [-1, 1, 0, 0, -1],
        [1, -1, 0, 0, 1],
        [0, 0, 1, 0, 0],
        [0, 0, 0, 1, 0],
        [0, 0, 0, -2, 1],
        [0, 0, 0, 2, -1],
        [0, 0, -1, 0, 0],
        [0, 0, 0, -1, 0],
    ];
    simulate([0.0, 10.0, 0.0, 0.0, 0.0], changes, hazards, random)[9].to_vec()
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn dimerisation_settles_at_the_law_of_mass_action_and_genes_are_conserved() {
        let random = &mut ChaCha8Rng::seed_from_u64(1);
        // k₁P²/2 = k₂(301 − P)/2 has the root P = 100 for these rates.
        let mean = (0..400).map(|_| dimerisation(0.01005, 0.5, random)[9]).sum::<f64>() / 400.0;
        assert!((mean - 100.0).abs() < 1.5, "{mean}");
        assert_eq!(dimerisation(0.0, 0.0, random), [301.0; 10]);
        let counts = autoregulation(0.1, 0.01, random);
        assert_eq!(counts[0] + counts[1], 10.0);
    }
}
