//! How near the optimum a number of runs comes, beside egobox.

use calibrant_planner::findings::Answer;
use serde_json::json;

use crate::in_process::{Finished, example};
use crate::{Fallible, Options, median, rivals};

const WORKERS: usize = 4;

pub(crate) fn measure(options: &Options) -> Fallible {
    for how in
        ["power = 4", "acquisition = 'history-match'"].into_iter().filter(|_| options.includes("two-peaks"))
    {
        let mut both = 0;
        for seed in options.seeds(10) {
            let stage = format!("[[stage]]\ngoal = 'optimise'\nmaximise = 'y'\nruns = 40\n{how}");
            let study = Finished::builtin(seed, &(example("two-peaks")? + &stage), WORKERS)?;
            let runs = study.record().runs.iter();
            let tops = runs.filter(|run| run.ending.as_ref().is_some_and(|ending| ending.outputs[0] > 1.95));
            let has_top = |left: bool| tops.clone().any(|run| (run.point.0[0] < 0.5) == left);
            both += usize::from(has_top(true) && has_top(false));
        }
        println!(
            "two-peaks, {how}: a run is within 0.05 of each maximum in {both} of {} seeds.",
            options.seeds(10).count()
        );
    }
    let cube: String =
        (1..=6).map(|input| format!("parameters.x{input} = {{ min = 0, max = 1 }}\n")).collect();
    let cases = [
        ("branin", example("branin")?, 40, 0.397_887),
        ("hartmann6", cube + "simulator.builtin = 'hartmann6'\n", 120, -3.322_368),
    ];
    println!(
        "\n| problem | runs | tool | median gap | worst | seeds within 0.01 |\n|---|---|---|---|---|---|"
    );
    for (name, text, runs, least) in cases.into_iter().filter(|(name, ..)| options.includes(name)) {
        let row = |tool: &str, bests: Vec<f64>| {
            println!(
                "| {name} | {runs} | {tool} | {:.2e} | {:.2e} | {} of {} |",
                median(bests.clone()) - least,
                bests.iter().copied().fold(least, f64::max) - least,
                bests.iter().filter(|best| **best < least + 0.01).count(),
                bests.len()
            );
        };
        let text =
            format!("{text}[[stage]]\ngoal = 'optimise'\nminimise = 'y'\nruns = {runs}\n{}", options.extra);
        let best = |seed| -> Fallible<f64> {
            match Finished::builtin(seed, &text, WORKERS)?.answer() {
                Answer::Optimisation(found) => Ok(found.best.as_ref().ok_or("no run is best")?.value),
                _ => Err("the stage is no optimisation".into()),
            }
        };
        row("Calibrant", options.seeds(10).map(best).collect::<Fallible<_>>()?);
        let task = json!({ "problem": name, "runs": runs, "batch": WORKERS, "seeds": options.seeds(10).collect::<Vec<_>>() });
        if let Some(bests) = rivals::ask("ego.py", &task)? {
            row("egobox", serde_json::from_value(bests)?);
        }
    }
    Ok(())
}
