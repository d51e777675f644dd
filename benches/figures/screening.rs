//! The screening and design results of Boukouvalas's thesis.

use calibrant_design::{Fisher, Random, grid_points, latin_hypercube, maximin_latin_hypercube};
use calibrant_emulator::{
    Covariance, Kernel, Mean, Noise, NoiseModel, Points, Prior, Process, Recipe, Sites, Trend, minimise,
};
use calibrant_planner::findings::{Answer, Influence};
use nalgebra::{DMatrix, DVector};

use crate::in_process::{Finished, example};
use crate::{Fallible, Options, mean, median};

/// Section 3.2.1.1.
pub(crate) fn morris(options: &Options) -> Fallible {
    println!(
        "| method | runs (sd) | x1 to x7 all nonlinear | share of x8 to x20 not nonlinear |\n|---|---|---|---|"
    );
    for method in ["sequential", "batch"] {
        let stage = format!(
            "[[stage]]\ngoal = 'screen'\nruns = 210\nacquisition = '{method}'\ngamma = 2.6\nlevels = 20"
        );
        let text = example("morris")? + &stage;
        let studies: Vec<Finished> =
            options.seeds(100).map(|seed| Finished::builtin(seed, &text, 2)).collect::<Fallible<_>>()?;
        let runs = DVector::from_vec(studies.iter().map(|study| study.record().runs.len() as f64).collect());
        let bends = |study: &Finished, input: usize| matches!(study.answer(), Answer::Screening(found) if found.inputs[input - 1].effect == Influence::Nonlinear);
        let found = studies.iter().filter(|study| (1..=7).all(|input| bends(study, input))).count();
        let spared =
            mean(studies.iter().flat_map(|study| (8..=20).map(|input| f64::from(!bends(study, input)))));
        println!(
            "| {method} | {:.0} ({:.0}) | {found} of {} | {spared:.2} |",
            runs.mean(),
            runs.variance().sqrt(),
            studies.len()
        );
    }
    Ok(())
}

const TRUTH: [f64; 3] = [-4.6, -1.6, -1.6];
const LENGTH: f64 = 0.2;
const TESTS: usize = 1024;

/// Section 5.6.4.2: 30 runs of a process whose noise is log-linear.
pub(crate) fn fisher(options: &Options) -> Fallible {
    let random = &mut Random::new(1, 0);
    let (covariance, noise) = (
        Covariance::new(Kernel::Matern52, vec![LENGTH; 2], 1.0, 0.0),
        Noise::log_linear(TRUTH[0], &TRUTH[1..]),
    );
    let fisher = Fisher::new(2, vec![(covariance, noise.clone())]);
    let twice = |sites: Points| sites.select((0..30).map(|run| run % sites.len()));
    let greedy = fisher.greedy(30, random);
    let designs = [
        ("annealed", fisher.annealed(greedy.clone(), random)),
        ("greedy", greedy),
        ("replicated grid", twice(grid_points(2, 15))),
        ("replicated maximin", twice(maximin_latin_hypercube(2, 15, random))),
        ("grid", grid_points(2, 30)),
        ("maximin", maximin_latin_hypercube(2, 30, random)),
    ];
    let matern = |s: f64| (1.0 + s + s * s / 3.0) * (-s).exp();
    let tests = latin_hypercube(2, TESTS, false, random);
    println!(
        "| design | fit | RMSE of the noise's level | of its slopes | Mahalanobis: mean | median | RMSE of the mean |\n|---|---|---|---|---|---|---|"
    );
    for (name, runs) in designs {
        let mut all = runs.clone();
        all.append(&tests);
        let distance = |a: usize, b: usize| (all[a][0] - all[b][0]).hypot(all[a][1] - all[b][1]);
        let whole =
            DMatrix::from_fn(all.len(), all.len(), |a, b| matern(5f64.sqrt() * distance(a, b) / LENGTH))
                + DMatrix::from_diagonal(&noise.variances(&all).into());
        let root = whole.cholesky().ok_or("the truth is singular")?.unpack();
        for (method, fit) in [("the thesis's", plain_fit as Fit), ("ours", our_fit)] {
            let mut scores: Vec<[f64; 4]> = Vec::new();
            for seed in options.seeds(100) {
                let random = &mut Random::new(seed, 1);
                let values = &root * DVector::from_fn(all.len(), |_, _| random.normal());
                let (seen, unseen) = values.as_slice().split_at(runs.len());
                let process = fit(&runs, seen)?;
                let found = process.prior().noise.as_ref().ok_or("no noise was fitted")?;
                let errors: Vec<f64> = found
                    .coefficients()
                    .iter()
                    .zip(TRUTH)
                    .map(|(found, truth)| (found - truth).powi(2))
                    .collect();
                let validation = process.validate(&tests, unseen.to_vec());
                let gaps = DVector::from_column_slice(unseen)
                    - DVector::from_column_slice(&validation.prediction.means);
                let joint = process.joint_covariance(&tests)
                    + DMatrix::from_diagonal(&found.variances(&tests).into());
                scores.push([
                    errors[0],
                    mean(errors[1..].iter().copied()),
                    gaps.dot(&joint.cholesky().ok_or("the prediction is singular")?.solve(&gaps)),
                    validation.rmse(),
                ]);
            }
            let part = |slot: usize| scores.iter().map(move |score| score[slot]);
            println!(
                "| {name} | {method} | {:.2} | {:.2} | {:.0} | {:.0} | {:.2} |",
                mean(part(0)).sqrt(),
                mean(part(1)).sqrt(),
                mean(part(2)),
                median(part(2)),
                mean(part(3))
            );
        }
    }
    Ok(())
}

type Fit = fn(&Points, &[f64]) -> Fallible<Process>;

fn our_fit(runs: &Points, outputs: &[f64]) -> Fallible<Process> {
    let mut recipe = Recipe::default();
    (recipe.kernels, recipe.trend, recipe.noise) =
        (vec![Kernel::Matern52], Trend::Given(Mean::zero()), Some(NoiseModel::Linear));
    Ok(recipe.fit(runs, outputs, None)?)
}

/// Maximum likelihood with one length and no priors, from five random starts.
fn plain_fit(runs: &Points, outputs: &[f64]) -> Fallible<Process> {
    let (sites, random) = (Sites::of(runs, outputs), &mut Random::new(0, 0));
    let prior = |at: &[f64]| {
        let covariance = Covariance::new(Kernel::Matern52, vec![at[0].exp(); 2], at[1].exp(), 1e-9);
        Prior::new(Mean::zero(), covariance).with_noise(Noise::log_linear(at[2], &at[3..]))
    };
    let cost = |at: &[f64]| sites.log_likelihood(&prior(at)).ok().map(|log| -log);
    let objective = |at: &[f64]| {
        let here = cost(at)?;
        let slope = |slot: usize| {
            Some((cost(&[&at[..slot], &[at[slot] + 1e-6], &at[slot + 1..]].concat())? - here) / 1e-6)
        };
        Some((here, (0..at.len()).map(slope).collect::<Option<_>>()?))
    };
    let descend = |_| {
        minimise(
            objective,
            &[-1.0, 0.0, -2.0, 0.0, 0.0].map(|centre| centre + random.normal()),
            &[(-20.0, 20.0); 5],
            (1e-4, f64::INFINITY),
        )
    };
    let (best, _) =
        (0..5).filter_map(descend).min_by(|a, b| a.1.total_cmp(&b.1)).ok_or("no start succeeded")?;
    Ok(Process::condition_robustly(prior(&best), runs, outputs)?)
}
