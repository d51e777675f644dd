//! The posterior error ∫|p − p̂| / ∫p after a number of runs, with the defaults.

use calibrant_common::Point;
use calibrant_design::{Random, maximin_latin_hypercube};
use nalgebra::{DMatrix, DVector};

use crate::in_process::Finished;
use crate::problems::Problem;
use crate::{Fallible, Options, median, timed};

/// The problem, the runs and the workers.
const CASES: [(&str, usize, usize); 11] = [
    ("calcium48", 55, 2),
    ("calcium48", 110, 2),
    ("calcium48", 160, 32),
    ("influenza", 60, 2),
    ("banana", 60, 2),
    ("bimodal", 60, 2),
    ("unimodal", 60, 2),
    ("unidentifiable", 60, 2),
    ("quadratic3", 60, 2),
    ("quadratic6", 110, 2),
    ("quadratic10", 110, 2),
];

pub(crate) fn measure(options: &Options) -> Fallible {
    println!(
        "| problem | runs | workers | median error | worst | stated uncertainty | error under 3 × stated | seconds a study |\n|---|---|---|---|---|---|---|---|"
    );
    for (name, runs, workers) in CASES.into_iter().filter(|(name, ..)| options.includes(name)) {
        let judge = Judge::new(Problem::named(name)?);
        let stage = format!("[[stage]]\ngoal = 'calibrate'\nruns = {runs}\n{}", options.extra);
        let scores: Vec<Score> =
            options.seeds(10).map(|seed| judge.score(seed, &stage, workers)).collect::<Fallible<_>>()?;
        println!(
            "| {name} | {runs} | {workers} | {:.2e} | {:.2e} | {:.2e} | {} of {} | {:.1} |",
            median(scores.iter().map(|score| score.error)),
            scores.iter().map(|score| score.error).fold(0.0, f64::max),
            median(scores.iter().map(|score| score.stated)),
            scores.iter().filter(|score| score.error < 3.0 * score.stated).count(),
            scores.len(),
            median(scores.iter().map(|score| score.seconds)),
        );
    }
    Ok(())
}

/// The median error in the paper's set-up: its kernel, principal components, and 100 uniform
/// candidates against uniform reference points, of which there are 2,500 here.
fn as_in_the_paper(
    judge: &Judge,
    options: &Options,
    (initial, runs, batch): (usize, usize, usize),
    acquisition: &str,
) -> Fallible<String> {
    let stage = format!("[emulator]\nkernel = 'separable-matern-3/2'\ndirections = 'components'\n[[stage]]\ngoal = 'calibrate'\nruns = {runs}
initial = {initial}\nbatch = {batch}\nschedule = 'synchronous'\nacquisition = '{acquisition}'\nreference = 'uniform'\nreference_points = 2500\nsamples = 100");
    let errors = options.seeds(3).map(|seed| Ok(judge.score(seed, &stage, 2)?.error));
    Ok(format!("{:.1e}", median(errors.collect::<Fallible<Vec<_>>>()?)))
}

pub(crate) fn acquisitions(options: &Options) -> Fallible {
    let cases = [
        ("banana", 10, 40),
        ("bimodal", 10, 40),
        ("unimodal", 10, 40),
        ("unidentifiable", 10, 40),
        ("quadratic3", 20, 60),
        ("quadratic6", 40, 90),
        ("quadratic10", 60, 110),
        ("calcium48", 32, 80),
    ];
    println!("| problem | runs | EIVAR | MAXVAR | MAXEXP | random |\n|---|---|---|---|---|---|");
    for (name, initial, runs) in cases.into_iter().filter(|(name, ..)| options.includes(name)) {
        let judge = Judge::new(Problem::named(name)?);
        let errors = ["eivar", "maxvar", "maxexp", "random"]
            .map(|acquisition| as_in_the_paper(&judge, options, (initial, runs, 1), acquisition));
        println!("| {name} | {runs} | {} |", errors.into_iter().collect::<Fallible<Vec<_>>>()?.join(" | "));
    }
    Ok(())
}

pub(crate) fn batches(options: &Options) -> Fallible {
    let judge = Judge::new(Problem::named("calcium48")?);
    let errors =
        [1, 2, 4, 8, 16, 32].map(|batch| as_in_the_paper(&judge, options, (32, 128, batch), "eivar"));
    println!(
        "calcium48 after 128 runs, in batches of 1, 2, 4, 8, 16 and 32: {}",
        errors.into_iter().collect::<Fallible<Vec<_>>>()?.join(", ")
    );
    Ok(())
}

pub(crate) struct Score {
    pub(crate) error: f64,
    stated: f64,
    seconds: f64,
}

/// Quadrature points for one problem, with their weights and the true likelihood there.
pub(crate) struct Judge {
    problem: Problem,
    points: Vec<Point>,
    weights: Vec<f64>,
    truth: Vec<f64>,
}

impl Judge {
    /// A 50 × 50 grid in two dimensions, and else 10,000 Latin hypercube points. Where those would
    /// miss the posterior, they are moved towards it by four rounds of importance sampling.
    pub(crate) fn new(problem: Problem) -> Self {
        let random = &mut Random::new(0, 0);
        let mut units: Vec<Vec<f64>> = match problem.dimension() {
            2 => (0..2500)
                .map(|index| vec![f64::from(index % 50) / 49.0, f64::from(index / 50) / 49.0])
                .collect(),
            dimension => {
                maximin_latin_hypercube(dimension, 10_000, random).iter().map(<[f64]>::to_vec).collect()
            }
        };
        let mut weights = vec![1.0; units.len()];
        let likelihood = |unit: &Vec<f64>| problem.log_likelihood(&problem.study.space.point_at(unit)).exp();
        if ["quadratic6", "quadratic10", "influenza"].contains(&problem.name) {
            for power in [0.1, 0.25, 0.5, 0.5] {
                let mass: Vec<f64> = units
                    .iter()
                    .zip(&weights)
                    .map(|(unit, weight)| weight * likelihood(unit).powf(power))
                    .collect();
                (units, weights) = redraw(&units, &mass, random);
            }
        }
        let (points, truth) =
            units.iter().map(|unit| (problem.study.space.point_at(unit), likelihood(unit))).unzip();
        Self { problem, points, weights, truth }
    }

    /// Runs the problem with `rest` after its `[simulator]` table.
    pub(crate) fn score(&self, seed: u64, rest: &str, workers: usize) -> Fallible<Score> {
        let (study, seconds) =
            timed(|| Finished::builtin(seed, &format!("{}{rest}", self.problem.text), workers));
        let study = study?;
        let stated = study.calibration()?.remaining_uncertainty;
        let estimates =
            study.predict(&self.points)?.into_iter().map(|one| one.log_likelihood.unwrap_or(f64::NAN));
        let weighted = || self.weights.iter().zip(&self.truth);
        let gap: f64 = weighted()
            .zip(estimates)
            .map(|((weight, truth), estimate)| weight * (truth - estimate.exp()).abs())
            .sum();
        Ok(Score {
            error: gap / weighted().map(|(weight, truth)| weight * truth).sum::<f64>(),
            stated,
            seconds,
        })
    }
}

/// 4,000 uniform points and 6,000 from a Student t (5 degrees of freedom) with the moments of
/// `mass`, and the importance weights of those inside the cube.
fn redraw(units: &[Vec<f64>], mass: &[f64], random: &mut Random) -> (Vec<Vec<f64>>, Vec<f64>) {
    let (size, total) = (units[0].len(), mass.iter().sum::<f64>());
    let weighted =
        || units.iter().zip(mass).map(|(unit, mass)| (DVector::from_column_slice(unit), mass / total));
    let centre = weighted().fold(DVector::zeros(size), |sum, (unit, share)| sum + share * unit);
    let spread = weighted().fold(DMatrix::zeros(size, size), |sum, (unit, share)| {
        sum + share * (&unit - &centre) * (&unit - &centre).transpose()
    });
    let factor = spread.cholesky().expect("the mass spans every direction");

    let mut drawn: Vec<Vec<f64>> = random.points(size, 4000).iter().map(<[f64]>::to_vec).collect();
    for _ in 0..6000 {
        let stretch = (5.0 / (0..5).map(|_| random.normal().powi(2)).sum::<f64>()).sqrt();
        drawn.push(
            (&centre + factor.l() * DVector::from_fn(size, |_, _| stretch * random.normal()))
                .as_slice()
                .to_vec(),
        );
    }
    drawn.retain(|unit| unit.iter().all(|x| (0.0..1.0).contains(x)));
    let (half, ln_gamma) = (0.5 * size as f64, statrs::function::gamma::ln_gamma);
    let log_peak = ln_gamma(2.5 + half)
        - ln_gamma(2.5)
        - half * (5.0 * std::f64::consts::PI).ln()
        - 0.5 * factor.ln_determinant();
    let weight = |unit: &Vec<f64>| {
        let offset = DVector::from_column_slice(unit) - &centre;
        1.0 / (0.4
            + 0.6 * (log_peak - (2.5 + half) * (offset.dot(&factor.solve(&offset)) / 5.0).ln_1p()).exp())
    };
    let weights = drawn.iter().map(weight).collect();
    (drawn, weights)
}
