//! The answer in plain words. Each verdict comes from a figure that it quotes.

use calibrant_common::study::Goal;
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::axis::brief;
use super::{Scene, number};

/// Leave-one-out says nothing of an emulator with fewer points.
const LEAST_RUNS: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grade {
    Good,
    Fair,
    Poor,
}

impl Grade {
    /// Lower values are better.
    fn of(value: f64, good: f64, fair: f64) -> Self {
        if value <= good {
            Self::Good
        } else if value <= fair {
            Self::Fair
        } else {
            Self::Poor
        }
    }

    fn pick<T: Copy>(self, choices: [T; 3]) -> T {
        choices[self as usize]
    }

    pub(super) fn name(self) -> &'static str {
        self.pick(["good", "fair", "poor"])
    }
}

pub(super) struct Verdict {
    pub(super) question: &'static str,
    pub(super) grade: Grade,
    pub(super) answer: String,
    /// What to do unless the grade is good.
    remedy: &'static str,
}

pub(super) fn verdicts(scene: &Scene) -> Vec<Verdict> {
    [fit(scene), trust(scene), runs(scene)].into_iter().flatten().collect()
}

/// The remedy of the first of the worst verdicts, or else what follows from the goal.
pub(super) fn next_step(scene: &Scene, verdicts: &[Verdict]) -> &'static str {
    match (
        verdicts.iter().rev().filter(|one| one.grade > Grade::Good).max_by_key(|one| one.grade),
        scene.goal,
    ) {
        _ if !scene.record.phase.has_ended() => "Let the study finish: these figures are provisional.",
        (Some(worst), _) => worst.remedy,
        (None, Goal::Screen) => {
            "Add a stage with another goal. It will spend its runs on the parameters that matter."
        }
        (None, Goal::Emulate) => {
            "Use the emulator in place of the simulator, through “calibrant predict” and “calibrant sensitivity”."
        }
        (None, Goal::HistoryMatch) => {
            "Use the samples in non_implausible.csv, or add a “calibrate” stage to weigh them."
        }
        (None, Goal::Calibrate) => {
            "Quote the intervals above, and carry the samples in posterior.csv into further work."
        }
        (None, Goal::Optimise) => "Use the best parameters. near_optimal.csv shows how far they can move.",
    }
}

fn fit(scene: &Scene) -> Option<Verdict> {
    let (best, errors) = (scene.found("best_fit"), scene.found("errors"));
    let (grade, answer) = match scene.goal {
        Goal::HistoryMatch if scene.samples.is_empty() => {
            (Grade::Poor, "No. Every setting in the ranges is ruled out.".to_owned())
        }
        Goal::HistoryMatch => (
            Grade::Good,
            format!(
                "It can. {}% of the parameters' box is not ruled out.",
                brief(100.0 * number(&scene.found("volume")), 2)
            ),
        ),
        Goal::Calibrate if errors.is_object() => {
            let discrepancy = errors["discrepancy_sd"]
                .as_f64()
                .map_or(String::new(), |sd| format!(", and a discrepancy with an sd of {}", brief(sd, 2)));
            (
                Grade::Good,
                format!(
                    "Only as well as the estimated errors say: noise with an sd of {}{discrepancy}. Judge whether those are credible.",
                    brief(number(&errors["noise_sd"]), 2)
                ),
            )
        }
        Goal::Calibrate => {
            let (chi_square, count) = (best["chi_square"].as_f64()?, number(&best["observations"]));
            let chance = ChiSquared::new(count).ok()?.sf(chi_square);
            let grade = Grade::of(-chance, -0.05, -0.005);
            let figures = format!(
                "The best fit has a chi-square of {} for {count} observations; the errors alone give a worse one {:.0}% of the time.",
                brief(chi_square, 3),
                100.0 * chance
            );
            (grade, format!("{} {figures}", grade.pick(["Yes.", "Barely.", "No."])))
        }
        _ => return None,
    };
    let remedy = "Check the ranges and the observations' errors, or allow for the model's own error with “discrepancy_sd”. More runs will not mend a misfit.";
    Some(Verdict { question: "Does the model fit the data?", grade, answer, remedy })
}

fn trust(scene: &Scene) -> Option<Verdict> {
    let coverages = || scene.diagnoses.iter().map(|one| one.validation.coverage());
    let (worst, checks) = (coverages().reduce(f64::min)?, scene.found("checks"));
    let typical = coverages().sum::<f64>() / scene.diagnoses.len() as f64;
    let mut grade = Grade::of(-typical, -0.85, -0.7).max(Grade::of(-worst, -0.7, -0.5));
    let mut figures =
        format!("Its 95% intervals hold {:.0}% of the runs when each is left out in turn", 100.0 * typical);
    if scene.diagnoses.len() > 1 {
        figures += &format!(" ({:.0}% for the worst output)", 100.0 * worst);
    }
    if let Some(size) = checks["rms_standardised_error"].as_f64() {
        grade = grade.max(Grade::of(size, 2.0, 3.0));
        figures += &format!(
            ", and {:.0}% of the outputs of {} check runs",
            100.0 * number(&checks["coverage"]),
            checks["runs"]
        );
    }
    let runs = scene.diagnoses[0].validation.outputs.len();
    let failing = scene
        .diagnoses
        .iter()
        .any(|one| one.unsound)
        .then(|| "No. It failed its leave-one-out check.".to_owned());
    let refusal = (runs < LEAST_RUNS)
        .then(|| format!("Not yet. It rests on only {runs} points, which are too few to test it."))
        .or(failing);
    grade = if refusal.is_some() { Grade::Poor } else { grade };
    let answer = format!(
        "{} {figures}.",
        grade.pick([
            "Yes.",
            "With care: it is somewhat too sure of itself.",
            "No: it is too sure of itself."
        ])
    );
    let remedy =
        "Look at the leave-one-out plots for jumps or outliers, try a log transform, and raise “runs”.";
    Some(Verdict {
        question: "Can the emulator be trusted?",
        grade,
        answer: refusal.unwrap_or(answer),
        remedy,
    })
}

fn runs(scene: &Scene) -> Option<Verdict> {
    let uncertainty = scene.found("remaining_uncertainty").as_f64()?;
    let (good, meaning) = match scene.goal {
        Goal::Calibrate => (0.05, "The posterior's expected error is"),
        Goal::HistoryMatch => (0.1, "The share of the region that may be wrong is"),
        Goal::Optimise => (0.01, "The gain to expect from another run, against the output's spread, is"),
        _ => (0.05, "The emulator's uncertainty, against the output's spread, is"),
    };
    let grade = Grade::of(uncertainty, good, 4.0 * good);
    let answer = format!(
        "{} {meaning} {}%, where under {:.0}% is good.",
        grade.pick(["Hardly.", "Somewhat.", "Yes."]),
        if uncertainty < 1e-4 { "under 0.01".to_owned() } else { brief(100.0 * uncertainty, 2) },
        100.0 * good
    );
    Some(Verdict {
        question: "Would more runs help?",
        grade,
        answer,
        remedy: "Raise “runs” and run the study again. It goes on from where it stopped.",
    })
}
