//! History matching: how right the region is, and how long a wave takes beside hmer's.

use calibrant_common::Point;
use calibrant_design::Random;
use rayon::prelude::*;
use serde_json::json;

use crate::in_process::Finished;
use crate::problems::Problem;
use crate::{Fallible, Options, rivals};

fn matches(problem: &Problem, point: &Point) -> bool {
    problem.errors(point).iter().all(|error| error.abs() <= 3.0)
}

/// Uniform draws from the set that truly matches.
fn true_matches(problem: &Problem, draws: usize) -> Vec<Point> {
    let units = Random::new(0, 0).points(problem.dimension(), draws);
    (0..draws)
        .into_par_iter()
        .map(|draw| problem.study.space.point_at(&units[draw]))
        .filter(|point| matches(problem, point))
        .collect()
}

/// Yield is the share of the region that truly matches, and kept the share of true matches in it.
pub(crate) fn quality(options: &Options) -> Fallible {
    println!("| problem | acquisition | runs | yield, by seed | kept, by seed |\n|---|---|---|---|---|");
    for (name, runs, draws) in
        [("sirs", 16, 400_000), ("sirs", 40, 400_000), ("seirs", 120, 1_500_000), ("seirs", 240, 1_500_000)]
            .into_iter()
            .filter(|(name, ..)| options.includes(name))
    {
        let problem = Problem::named(name)?;
        let truth = true_matches(&problem, draws);
        for acquisition in ["boundary", "maximin"]
            .into_iter()
            .filter(|acquisition| options.variant.as_deref().is_none_or(|only| only == *acquisition))
        {
            let (mut spent, mut yields, mut kept) = (Vec::new(), Vec::new(), Vec::new());
            for seed in options.seeds(5) {
                let study = Finished::builtin(
                    seed,
                    &format!(
                        "{}[[stage]]\ngoal = 'history-match'\nruns = {runs}\nsamples = 2000\nacquisition = '{acquisition}'\n{}",
                        problem.text, options.extra
                    ),
                    2,
                )?;
                spent.push(study.record().runs.len().to_string());
                let region = &study.conclusion().samples;
                yields.push(format!(
                    "{:.3}",
                    region.iter().filter(|point| matches(&problem, point)).count() as f64
                        / region.len() as f64
                ));
                let inside =
                    study.predict(&truth)?.iter().filter(|one| one.non_implausible == Some(true)).count();
                kept.push(format!("{:.3}", inside as f64 / truth.len() as f64));
            }
            println!(
                "| {name} | {acquisition} | {} | {} | {} |",
                spent.join(", "),
                yields.join(", "),
                kept.join(", ")
            );
        }
    }
    Ok(())
}

/// A wave fits 12 emulators, validates them, and proposes 180 runs.
pub(crate) fn speed(_: &Options) -> Fallible {
    let problem = Problem::named("seirs")?;
    let stage = "[[stage]]\ngoal = 'history-match'\nruns = 900\ninitial = 180\nwave = 180\nschedule = 'synchronous'\ntolerance = 0\nsamples = 100";
    let matched = Finished::builtin(1, &format!("{}{stage}", problem.text), 2)?;
    let waves = matched.decision_times();
    let slowest = waves.iter().copied().fold(0.0, f64::max);
    println!(
        "Waves after 180, 360, 540 and 720 runs: {waves:.2?} s. The slowest is {:.1} times the first.",
        slowest / waves[0]
    );

    let study = &problem.study;
    let points = matched.points();
    let runs: Vec<Vec<f64>> =
        points[..180].iter().map(|point| [point.0.clone(), problem.simulate(point)].concat()).collect();
    let task = json!({
        "parameters": study.space.names().collect::<Vec<_>>(),
        "ranges": study.space.0.iter().map(|parameter| [parameter.min, parameter.max]).collect::<Vec<_>>(),
        "outputs": study.outputs,
        "targets": study.observations.list.iter().map(|one| [one.value, one.variance.sqrt()]).collect::<Vec<_>>(),
        "runs": runs,
    });
    if let Some(theirs) = rivals::ask("hmer.R", &task)?.and_then(|hmer| hmer["seconds"].as_f64()) {
        println!(
            "hmer's first wave on the same runs: {theirs:.1} s, which is {:.0} times ours.",
            theirs / waves[0]
        );
    }
    Ok(())
}
