//! Chooses runs by a patch, with kriging believer.
//!
//! Because the outputs share a kernel, a run resolves the same share of every variance at a point.
//! So scoring a candidate against a reference point costs the same for any number of outputs.

use calibrant_emulator::{Error, Points};

use super::{Aim, Gains};
use crate::space_filling::nearest_squared;
use crate::{Domain, Random};

const REFERENCES: usize = 200;
const CANDIDATES: usize = 120;
/// The most that a candidate is moved from a draw, against the distance between two others.
const SCATTER: f64 = 0.4;
/// The most runs that are chosen from one list of candidates.
const PART: usize = 40;
/// The latest so many pending runs are imputed.
const MOST_PENDING: usize = 600;
/// A candidate this far below the best in log prior lies outside the domain.
const EXCLUDED: f64 = 1e3;

/// Up to `count` runs that say most about the answer, of which `draws` were made under `heat`.
/// The `pending` runs are imputed first, and `taken` points are never chosen.
pub fn choose(
    aim: &dyn Aim,
    domain: &dyn Domain,
    (draws, heat): (&Points, f64),
    (pending, taken): (&Points, &Points),
    count: usize,
    random: &mut Random,
) -> Result<Points, Error> {
    let mut chosen = Points::new(domain.dimension());
    let reference =
        domain.snapped(&draws.select(random.permutation(draws.len()).into_iter().take(REFERENCES)));
    let gains = aim.gains(&reference, heat, random);
    for done in (0..count).step_by(PART) {
        let mut expected = pending.clone();
        expected.append(&chosen);
        let expected = expected.select(expected.len().saturating_sub(MOST_PENDING)..expected.len());
        let candidates = scatter(domain, draws, random);
        let gaps = nearest_squared(&candidates, taken);
        let candidates = candidates.select((0..candidates.len()).filter(|&candidate| gaps[candidate] > 0.0));
        chosen.append(&choose_among(
            aim,
            &*gains,
            &reference,
            &candidates,
            &expected,
            PART.min(count - done),
        )?);
    }
    Ok(chosen)
}

/// A run just outside the answer often says most about it, so candidates are scattered from the
/// draws by differences between them, which follow the answer's shape.
fn scatter(domain: &dyn Domain, draws: &Points, random: &mut Random) -> Points {
    let mut candidates = draws.select((0..CANDIDATES).map(|_| random.below(draws.len())).collect::<Vec<_>>());
    for candidate in candidates.iter_mut() {
        let [a, b] = [(); 2].map(|()| &draws[random.below(draws.len())]);
        let reach = SCATTER * random.uniform().powi(2);
        candidate
            .iter_mut()
            .zip(a.iter().zip(b))
            .for_each(|(x, (a, b))| *x = (*x + reach * (a - b)).clamp(0.0, 1.0));
    }
    domain.make_safe(&mut candidates);
    let candidates = domain.snapped(&candidates);
    let log_prior = domain.log_prior(&candidates);
    let least = crate::logs::largest(&log_prior) - EXCLUDED;
    candidates.select((0..candidates.len()).filter(|&candidate| log_prior[candidate] >= least))
}

fn choose_among(
    aim: &dyn Aim,
    gains: &dyn Fn(usize, f64) -> Gains,
    reference: &Points,
    candidates: &Points,
    pending: &Points,
    count: usize,
) -> Result<Points, Error> {
    let process = aim.patch().process();
    let expecting = (!pending.is_empty()).then(|| process.expecting(pending)).transpose()?;
    let mut all = reference.clone();
    all.append(candidates);
    let mut correlation = expecting.as_ref().unwrap_or(process).correlation(&all);
    let mut open: Vec<usize> = (reference.len()..all.len()).collect();
    let mut chosen = Points::new(all.dimension());
    while chosen.len() < count {
        let shares: Vec<f64> =
            correlation.diagonal().iter().map(|share| share.max(f64::MIN_POSITIVE)).collect();
        let tables: Vec<Gains> = (0..reference.len()).map(|point| gains(point, shares[point])).collect();
        let score = |candidate: usize| {
            let each = tables.iter().zip(&shares).zip(correlation.column(candidate).data.into_slice());
            each.map(|((table, share), shared)| {
                interpolate(table, shared / share * shared / shares[candidate])
            })
            .sum::<f64>()
        };
        let scored = open.iter().map(|&candidate| (candidate, score(candidate)));
        let Some((best, _)) = scored.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        chosen.push(&all[best]);
        open.retain(|&candidate| all[candidate] != all[best]);
        let shared = correlation.column(best).into_owned();
        correlation.ger(-1.0 / shares[best], &shared, &shared, 1.0);
    }
    Ok(chosen)
}

/// The gain from resolving a share from 0 to 1.
fn interpolate(gains: &Gains, resolved: f64) -> f64 {
    let last = gains.len() - 1;
    let place = resolved.min(1.0) * last as f64;
    let knot = (place as usize).min(last - 1);
    gains[knot] + (place - knot as f64) * (gains[knot + 1] - gains[knot])
}
