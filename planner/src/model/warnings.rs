//! What a user should know about a model before trusting it.

use calibrant_common::rounded;
use calibrant_design::Verdict;
use calibrant_emulator::Process;
use nalgebra::DVector;

use super::Model;

/// A run stands out if its leave-one-out error is more standard deviations than this, and carries
/// over half of all the squared errors.
const STANDS_OUT: f64 = 3.5;
/// A surprise harms nothing in an emulator whose standardised MSE is under this.
const NEARLY_EXACT: f64 = 0.02;
/// A nugget above this share of an output's variance suggests noise.
const NOISY: f64 = 0.02;
/// A smaller factor on the variance, 1.5 on the sd, is not worth a warning.
const NOTABLE_WIDENING: f64 = 2.25;
const MOST_NAMED: usize = 5;

impl Model {
    pub(crate) fn warnings(&self) -> Vec<String> {
        let names = &self.study.outputs;
        let omitted = |&output: &usize| {
            format!("`{}` has too few usable values to be emulated, and was left out.", names[output])
        };
        let mut warnings: Vec<String> = self.main.encoding().omitted().iter().map(omitted).collect();
        warnings
            .extend(self.verdicts().filter_map(|(output, verdict)| failed_check(&names[output], verdict)));
        warnings.extend(self.outliers_left_out().take(MOST_NAMED));
        let emulators = 0..self.main.processes().len();
        warnings.extend(emulators.filter_map(|emulator| self.outlier_kept(emulator)).take(MOST_NAMED));
        if !self.study.stochastic
            && self.runs.influences.is_none()
            && self.main.processes().iter().all(is_noisy)
        {
            warnings.push(
                "The outputs look noisy. If runs at the same parameters differ, set `stochastic = true` \
                 under [simulator]."
                    .to_owned(),
            );
        }
        if self.main.skipped_runs() > 0 {
            warnings.push(format!(
                "The emulator uses {} of the {} runs, which is all that it can hold: those that fit best, \
                 and an even share of the rest.",
                self.runs.len() - self.main.skipped_runs(),
                self.runs.len()
            ));
        }
        warnings
    }

    fn run_name(&self, run: usize) -> String {
        match self.runs.numbers[run] {
            0 => format!("usable previous run {}", run + 1),
            number => format!("run {number}"),
        }
    }

    fn outliers_left_out(&self) -> impl Iterator<Item = String> {
        let warn = move |run: usize, output: usize| {
            format!(
                "`{}` is {} in {}: an outlier far beyond all other runs, which was left out. If that stands \
                 for no value, list it under `missing`.",
                self.study.outputs[output],
                rounded(self.runs.outputs[run][output], 6),
                self.run_name(run)
            )
        };
        self.runs.outputs.iter().enumerate().flat_map(move |(run, values)| {
            self.main.encoding().outliers(values).map(move |output| warn(run, output))
        })
    }

    /// The run that an emulator finds far more surprising than all others, if there is one.
    fn outlier_kept(&self, emulator: usize) -> Option<String> {
        let validation = self.main.leave_one_out(emulator);
        let errors = validation.standardised_errors();
        let worst = (0..errors.len()).max_by(|&a, &b| errors[a].abs().total_cmp(&errors[b].abs()))?;
        let size = errors[worst].abs();
        let stands_out =
            size > STANDS_OUT && 2.0 * size * size > errors.iter().map(|error| error * error).sum();
        let point = &self.main.processes()[emulator].inputs()[worst];
        let run = self.runs.inputs.iter().position(|input| input == point)?;
        let output = match self.main.encoding().mixtures() {
            Some(_) => "the outputs".to_owned(),
            None => format!("`{}`", self.study.outputs[self.outputs()[emulator]]),
        };
        (stands_out && validation.standardised_mse() > NEARLY_EXACT).then(|| {
            format!(
                "In {output}, {} looks like an outlier: it is {size:.1} sd from what the other runs \
                 suggest, and weakens the emulator. Check that run.",
                self.run_name(run)
            )
        })
    }
}

fn failed_check(output: &str, verdict: Verdict) -> Option<String> {
    let failed = format!("The emulator of `{output}` failed its leave-one-out check");
    match verdict {
        Verdict::Widened(factor) if factor > NOTABLE_WIDENING => {
            Some(format!("{failed}, so its sd was widened {:.1}-fold.", factor.sqrt()))
        }
        Verdict::Unsound => Some(format!(
            "{failed} badly, and rules nothing out. Look for jumps or outliers in it, or try \
             `transform = \"log\"`."
        )),
        _ => None,
    }
}

fn is_noisy(process: &Process) -> bool {
    let variance = DVector::from_column_slice(process.outputs()).variance().max(1e-30);
    process.outputs().len() >= 20 && process.prior().covariance.nugget > NOISY * variance
}
