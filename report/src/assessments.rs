//! The answer in plain words. Each assessment comes from a figure that it quotes.

use calibrant_common::study::Goal;
use calibrant_planner::findings::Answer;
use statrs::distribution::{ChiSquared, ContinuousCDF};

use crate::StageView;
use crate::axis::brief;

/// Leave-one-out says nothing of an emulator with fewer points.
const LEAST_RUNS: usize = 8;
/// An answer with less remaining uncertainty is good even if the emulator errs five times more than it thinks.
const NEARLY_EXACT: f64 = 0.02;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Grade {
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

    pub(crate) fn name(self) -> &'static str {
        self.pick(["good", "fair", "poor"])
    }
}

const RAISE_RUNS: &str = "Raise “runs” and run the study again. It goes on from where it stopped.";

pub(crate) struct Assessment {
    pub(crate) question: &'static str,
    pub(crate) grade: Grade,
    pub(crate) answer: String,
    /// What to do unless the grade is good.
    remedy: &'static str,
}

pub(crate) fn assessments(view: &StageView) -> Vec<Assessment> {
    [fit(view), trust(view), confirmation(view), runs(view)].into_iter().flatten().collect()
}

/// The remedy of the first of the worst assessments, or else what follows from the goal.
pub(crate) fn next_step(view: &StageView, assessments: &[Assessment]) -> &'static str {
    match (
        assessments.iter().rev().filter(|one| one.grade > Grade::Good).max_by_key(|one| one.grade),
        view.goal,
    ) {
        _ if !view.record.phase.has_ended() => "Let the study finish: these figures are provisional.",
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

fn fit(view: &StageView) -> Option<Assessment> {
    let (grade, answer) = match (&view.findings().answer, view.findings().errors) {
        (Answer::HistoryMatch(_), _) if view.samples.is_empty() => {
            (Grade::Poor, "No. Every setting in the ranges is ruled out.".to_owned())
        }
        (Answer::HistoryMatch(matched), _) => (
            Grade::Good,
            format!("It can. {}% of the parameters' box is not ruled out.", brief(100.0 * matched.volume, 2)),
        ),
        (Answer::Calibration(_), Some(errors)) => {
            let discrepancy = errors
                .discrepancy_sd
                .map_or(String::new(), |sd| format!(", and a discrepancy with an sd of {}", brief(sd, 2)));
            (
                Grade::Good,
                format!(
                    "Only as well as the estimated errors say: noise with an sd of {}{discrepancy}. Judge whether those are credible.",
                    brief(errors.noise_sd, 2)
                ),
            )
        }
        (Answer::Calibration(calibration), None) => {
            let best = calibration.best_fit.as_ref()?;
            let chance = ChiSquared::new(best.observations as f64).ok()?.sf(best.chi_square);
            let grade = Grade::of(-chance, -0.05, -0.005);
            let figures = format!(
                "The best fit has a chi-square of {} for {} observations; the errors alone give a worse one {:.0}% of the time.",
                brief(best.chi_square, 3),
                best.observations,
                100.0 * chance
            );
            (grade, format!("{} {figures}", grade.pick(["Yes.", "Barely.", "No."])))
        }
        _ => return None,
    };
    let question = "Does the model fit the data?";
    if grade > Grade::Good && view.findings().converged == Some(false) {
        let answer = "It is too early to say. No good fit has been found, but the search has not converged.";
        return Some(Assessment { question, grade, answer: answer.to_owned(), remedy: RAISE_RUNS });
    }
    let remedy = "Check the ranges and the observations' errors, or allow for the model's own error with “discrepancy_sd”. More runs will not mend a misfit.";
    Some(Assessment { question, grade, answer, remedy })
}

fn trust(view: &StageView) -> Option<Assessment> {
    let coverages = || view.left_out.iter().map(|one| one.validation.coverage());
    let worst = coverages().reduce(f64::min)?;
    let typical = coverages().sum::<f64>() / view.left_out.len() as f64;
    let mut grade = Grade::of(-typical, -0.85, -0.7).max(Grade::of(-worst, -0.7, -0.5));
    let mut figures =
        format!("Its 95% intervals hold {:.0}% of the runs when each is left out in turn", 100.0 * typical);
    if view.left_out.len() > 1 {
        figures += &format!(" ({:.0}% for the worst output)", 100.0 * worst);
    }
    if let Some(checks) = view.findings().checks.filter(|checks| checks.rms_standardised_error.is_finite()) {
        grade = grade.max(Grade::of(checks.rms_standardised_error, 2.0, 3.0));
        figures +=
            &format!(", and {:.0}% of the outputs of {} check runs", 100.0 * checks.coverage, checks.runs);
    }
    let runs = view.left_out[0].validation.outputs.len();
    let failing = view
        .left_out
        .iter()
        .any(|one| one.unsound)
        .then(|| "No. It failed its leave-one-out check.".to_owned());
    let refusal = (runs < LEAST_RUNS)
        .then(|| format!("Not yet. It rests on only {runs} points, which are too few to test it."))
        .or(failing);
    grade = if refusal.is_some() { Grade::Poor } else { grade };
    let question = "Can the emulator be trusted?";
    let is_confirmed = view.findings().confirmation.is_some_and(|trials| trials.passed);
    let is_nearly_exact = view.findings().remaining_uncertainty().is_some_and(|left| left < NEARLY_EXACT);
    if grade == Grade::Fair && is_confirmed && is_nearly_exact {
        let answer = format!(
            "Yes. It is somewhat too sure of itself, but its errors are too small to matter. {figures}."
        );
        return Some(Assessment { question, grade: Grade::Good, answer, remedy: "" });
    }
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
    Some(Assessment { question, grade, answer: refusal.unwrap_or(answer), remedy })
}

fn confirmation(view: &StageView) -> Option<Assessment> {
    let trials = view.findings().confirmation.filter(|_| !view.samples.is_empty())?;
    let place = if trials.pieces > 1 {
        format!("the {} separate pieces of the answer", trials.pieces)
    } else {
        "the answer".to_owned()
    };
    let figures = format!(
        "The fit of {} runs that were drawn from {place} was predicted to within {} of the emulator's sd, where under 2.2 passes.",
        trials.runs,
        brief(trials.rms_standardised_error, 2)
    );
    let (grade, answer, remedy) = if trials.passed {
        (Grade::Good, format!("Yes. {figures}"), "")
    } else if trials.failed {
        (Grade::Poor, format!("No. {figures}"), RAISE_RUNS)
    } else {
        let remedy = "Raise “runs”, and set “checks” to 4 or more, so that the last runs test the answer.";
        (Grade::Fair, format!("Not yet. Too few runs have been drawn from {place} to test it."), remedy)
    };
    Some(Assessment { question: "Has the simulator confirmed the answer?", grade, answer, remedy })
}

fn runs(view: &StageView) -> Option<Assessment> {
    let question = "Would more runs help?";
    let uncertainty = view.findings().remaining_uncertainty()?;
    if let Some(noise) = view.findings().numerical_noise {
        let (grade, use_of_it) = if noise.usable {
            (Grade::Good, "The emulator averages over it, so the answer can be used.")
        } else {
            (Grade::Poor, "It is too large for the answer to be used.")
        };
        let answer = format!(
            "No. The remaining uncertainty has stalled at {} on numerical noise in the outputs. {use_of_it}",
            brief(uncertainty, 2)
        );
        let remedy =
            "Have the simulator print more digits or use tighter tolerances, and start the study afresh.";
        return Some(Assessment { question, grade, answer, remedy });
    }
    let is_confirmed = view.findings().confirmation.is_some_and(|trials| trials.passed);
    let (good, meaning) = match view.goal {
        // Untested, an emulator may be twice as wrong as it thinks.
        Goal::Calibrate if is_confirmed => (0.1, "The posterior's expected error is"),
        Goal::Calibrate => (0.05, "The posterior's expected error is"),
        Goal::HistoryMatch => (0.1, "The share of the region that may be wrong is"),
        Goal::Optimise => (0.01, "The gain to expect from another run, against the output's spread, is"),
        _ => (0.05, "The emulator's uncertainty, against the output's spread, is"),
    };
    let grade = Grade::of(uncertainty, good, if view.goal == Goal::Calibrate { 0.2 } else { 4.0 * good });
    let answer = format!(
        "{} {meaning} {}%, where under {:.0}% is good.",
        grade.pick(["Hardly.", "Somewhat.", "Yes."]),
        if uncertainty < 1e-4 { "under 0.01".to_owned() } else { brief(100.0 * uncertainty, 2) },
        100.0 * good
    );
    Some(Assessment { question, grade, answer, remedy: RAISE_RUNS })
}
