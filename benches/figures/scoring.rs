//! One EIVAR scoring at the paper's largest size, beside PUQ's on the same runs.

use calibrant_design::{Acquisition, Cube, Directions, Errors, Imputation, Measurements, Random, Search};
use calibrant_emulator::{Kernel, Points, Process, Recipe};
use serde_json::json;

use crate::problems::Problem;
use crate::{Fallible, Options, median, peak_megabytes, rivals, timed};

const SIZE: usize = 10;
const RUNS: usize = 460;

pub(crate) fn measure(_: &Options) -> Fallible {
    let (problem, random) = (Problem::named("quadratic10")?, &mut Random::new(1, 0));
    let inputs = random.points(SIZE, RUNS);
    let points: Vec<_> = inputs.iter().map(|unit| problem.study.space.point_at(unit)).collect();
    let outputs: Vec<Vec<f64>> = points.iter().map(|point| problem.simulate(point)).collect();

    // The paper's kernel, which is also the dearest.
    let mut recipe = Recipe::default();
    recipe.kernels = vec![Kernel::SeparableMatern32];
    let fit =
        |output: usize| recipe.fit(&inputs, &outputs.iter().map(|run| run[output]).collect::<Vec<_>>(), None);
    let processes: Vec<Process> = (0..SIZE).map(fit).collect::<Result<_, _>>()?;
    let surrogate =
        Directions::outputs(Measurements::new(vec![0.0; SIZE], Errors::Independent(vec![0.25; SIZE]))?)
            .surrogate(&processes);
    let search = Search::uniform(&Cube(SIZE), 10_000, 100, random);
    let choose = |count| {
        search.choose(
            &surrogate,
            (Acquisition::Eivar, Imputation::KrigingBeliever),
            &Points::new(SIZE),
            &inputs,
            count,
        )
    };
    choose(1)?;
    let ours = median((0..5).map(|_| timed(|| choose(1)).1));
    let batch = median((0..3).map(|_| timed(|| choose(64)).1));
    println!(
        "One scoring: {ours:.3} s, with a peak of {:.0} MB in the whole process.",
        peak_megabytes(std::process::id())?
    );
    println!("A batch of 64: {batch:.3} s, which is {:.1} scorings.", batch / ours);

    let task = json!({ "points": points, "outputs": outputs, "reach": 2, "variance": 0.25, "sizes": [RUNS] });
    if let Some(puq) = rivals::ask("puq.py", &task)? {
        let theirs = puq["scoring"][0].as_f64().ok_or("PUQ gave no time")?;
        println!("PUQ: {theirs:.1} s, which is {:.0} times ours.", theirs / ours);
        let products = 30.0 / puq["gflops"].as_f64().ok_or("PUQ gave no rate")?;
        println!(
            "30 GFLOP of matrix products in NumPy: {products:.3} s; ours is {:.2} times that.",
            ours / products
        );
    }
    Ok(())
}
