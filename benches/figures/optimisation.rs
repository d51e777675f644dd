//! How near the optimum a number of runs comes, beside egobox.

use serde_json::json;

use crate::study::{Trial, example};
use crate::{Fallible, Options, median, rivals};

const WORKERS: usize = 4;

pub(crate) fn measure(options: &Options) -> Fallible {
    for how in
        ["power = 4", "acquisition = 'history-match'"].into_iter().filter(|_| options.includes("two-peaks"))
    {
        let mut both = 0;
        for seed in options.seeds(10) {
            let trial = Trial::of_example(
                "two-peaks",
                seed,
                &format!("[[stage]]\ngoal = 'optimise'\nmaximise = 'y'\nruns = 40\n{how}"),
            )?;
            trial.run(WORKERS)?;
            let (places, values) = (trial.results("runs.csv", "x1")?, trial.results("runs.csv", "y")?);
            let has_top =
                |left: bool| places.iter().zip(&values).any(|(x1, y)| (*x1 < 0.5) == left && *y > 1.95);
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
    println!("\n| problem | runs | tool | median gap | worst |\n|---|---|---|---|---|");
    for (name, text, runs, least) in cases.into_iter().filter(|(name, ..)| options.includes(name)) {
        let row = |tool: &str, bests: Vec<f64>| {
            println!(
                "| {name} | {runs} | {tool} | {:.2e} | {:.2e} |",
                median(bests.clone()) - least,
                bests.into_iter().fold(least, f64::max) - least
            );
        };
        let text =
            format!("{text}[[stage]]\ngoal = 'optimise'\nminimise = 'y'\nruns = {runs}\n{}", options.extra);
        let best = |seed| -> Fallible<f64> {
            Ok(Trial::new(seed, &text)?.run(WORKERS)?["stages"][0]["best"]["value"]
                .as_f64()
                .ok_or("no best")?)
        };
        row("Calibrant", options.seeds(10).map(best).collect::<Fallible<_>>()?);
        let task = json!({ "problem": name, "runs": runs, "batch": WORKERS, "seeds": options.seeds(10).collect::<Vec<_>>() });
        if let Some(bests) = rivals::ask("ego.py", &task)? {
            row("egobox", serde_json::from_value(bests)?);
        }
    }
    Ok(())
}
