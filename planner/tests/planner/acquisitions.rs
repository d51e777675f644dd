//! Each goal's way of choosing runs meets a mark that runs chosen by chance miss.

use calibrant_planner::findings::Answer;
use calibrant_planner::{Predictor, StudyRecord};

use crate::support::{conclusion, finish, grid, on_square};

const SEEDS: [u64; 3] = [1, 2, 3];

/// Too wavy for a few dozen runs to emulate everywhere, and near the observations in one small place.
fn wavy(x: &[f64]) -> Vec<f64> {
    vec![
        4.0 * x[0] + 0.3 * (11.0 * x[1]).sin() * (7.0 * x[0]).cos(),
        4.0 * x[1] + 0.3 * (13.0 * x[0] * x[1]).sin(),
    ]
}

const OBSERVED: [f64; 2] = [2.5, 1.4];
const SD: f64 = 0.05;

fn wavy_study(seed: u64, stage: &str) -> StudyRecord {
    let [u, v] = OBSERVED;
    let observations =
        format!("observations = {{ u = {{ value = {u}, sd = {SD} }}, v = {{ value = {v}, sd = {SD} }} }}");
    finish(on_square(seed, &format!("{observations}\n[[stage]]\nruns = 24\n{stage}")), 2, wavy)
}

/// The misfit of each output, in standard deviations.
fn misfits(x: &[f64]) -> impl Iterator<Item = f64> {
    wavy(x).into_iter().zip(OBSERVED).map(|(output, observed)| (output - observed) / SD)
}

/// ∫|p − p̂| / ∫p
fn posterior_error(record: &StudyRecord) -> f64 {
    let points = grid(150);
    let density = |x: &[f64]| {
        (-0.5 * misfits(x).map(|gap| gap * gap).sum::<f64>()).exp() / (std::f64::consts::TAU * SD * SD)
    };
    let predictions = Predictor::new(record).unwrap().predict(&points);
    let gaps = points
        .iter()
        .zip(predictions)
        .map(|(x, one)| (density(&x.0) - one.log_likelihood.unwrap().exp()).abs());
    gaps.sum::<f64>() / points.iter().map(|x| density(&x.0)).sum::<f64>()
}

/// The points that are on the wrong side of the region's boundary, against those that truly match.
fn region_error(record: &StudyRecord) -> f64 {
    let points = grid(150);
    let matches = |x: &[f64]| misfits(x).all(|gap| gap.abs() <= 3.0);
    let predictions = Predictor::new(record).unwrap().predict(&points);
    let wrong = points.iter().zip(predictions).filter(|(x, one)| one.non_implausible != Some(matches(&x.0)));
    wrong.count() as f64 / points.iter().filter(|x| matches(&x.0)).count() as f64
}

/// The errors are by seed, and their medians are compared with the mark.
#[track_caller]
fn assert_beats_chance(mut chosen: [f64; 3], mut chance: [f64; 3], mark: f64) {
    chosen.sort_by(f64::total_cmp);
    chance.sort_by(f64::total_cmp);
    assert!(chosen[1] < mark && chance[1] > 2.0 * mark, "{chosen:?} against {chance:?}");
}

#[test]
fn eivar_and_its_rivals_find_a_posterior_that_chance_does_not() {
    let errors = |acquisition: &str| {
        SEEDS.map(|seed| {
            posterior_error(&wavy_study(seed, &format!("goal = 'calibrate'\nacquisition = '{acquisition}'")))
        })
    };
    let chance = errors("random");
    for acquisition in ["eivar", "maxvar", "maxexp"] {
        assert_beats_chance(errors(acquisition), chance, 0.05);
    }
}

#[test]
fn a_history_match_finds_a_region_that_a_fixed_design_does_not() {
    let errors = |design: &str| {
        SEEDS.map(|seed| {
            region_error(&wavy_study(seed, &format!("goal = 'history-match'\nsamples = 100\n{design}")))
        })
    };
    assert_beats_chance(errors(""), errors("initial = 24"), 0.2);
}

#[test]
fn expected_improvement_finds_an_optimum_that_a_fixed_design_does_not() {
    let gaps = |design: &str| {
        SEEDS.map(|seed| {
            let study = on_square(
                seed,
                &format!("[[stage]]\ngoal = 'optimise'\nminimise = 'y'\nruns = 24\n{design}"),
            );
            let record =
                finish(study, 2, |x| vec![1.0 - (4.0 * (x[0] - 0.3)).cos() * (3.0 * (x[1] - 0.8)).cos()]);
            let Answer::Optimisation(found) = &conclusion(&record).findings.answer else { panic!() };
            found.best.as_ref().unwrap().value
        })
    };
    assert_beats_chance(gaps(""), gaps("initial = 24"), 1e-4);
}

#[test]
fn an_emulation_is_more_accurate_than_one_of_random_runs() {
    let simulate = |x: &[f64]| vec![(6.0 * x[0]).sin() * (3.0 * x[1]).cos()];
    let worst_errors = |acquisition: &str| {
        SEEDS.map(|seed| {
            let stage = format!(
                "outputs = ['y']\n[[stage]]\ngoal = 'emulate'\nruns = 36\nacquisition = '{acquisition}'"
            );
            let predictor = Predictor::new(&finish(on_square(seed, &stage), 2, simulate)).unwrap();
            let points = grid(30);
            let errors = points
                .iter()
                .zip(predictor.predict(&points))
                .map(|(x, one)| one.means[0] - simulate(&x.0)[0]);
            errors.map(f64::abs).fold(0.0, f64::max)
        })
    };
    let chance = worst_errors("random");
    for acquisition in ["imse", "maxvar"] {
        assert_beats_chance(worst_errors(acquisition), chance, 0.015);
    }
}
