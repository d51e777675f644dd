//! What a user should know about a model before trusting it.

use calibrant_common::Study;
use calibrant_design::Verdict;
use calibrant_emulator::Process;
use nalgebra::DVector;

use super::data::Data;
use super::model::Model;

/// A run stands out if its leave-one-out error is more standard deviations than this, and carries
/// over half of all the squared errors.
const STANDS_OUT: f64 = 3.5;
/// A nugget above this share of an output's variance suggests noise.
const NOISY: f64 = 0.02;
const MOST_NAMED: usize = 5;

impl Model {
    pub(super) fn warnings(&self, study: &Study, data: &Data) -> Vec<String> {
        let omitted = |&output: &usize| {
            format!("`{}` has too few usable values to be emulated, and was left out.", study.outputs[output])
        };
        let mut warnings: Vec<String> = self.layout.omitted.iter().map(omitted).collect();
        for (verdict, &output) in
            (0..self.processes.len()).map(|emulator| self.verdict(emulator)).zip(&self.layout.outputs)
        {
            let failed =
                format!("The emulator of `{}` failed its leave-one-out check", study.outputs[output]);
            match verdict {
                Verdict::Widened(factor) if factor > 2.25 => warnings.push(format!("{failed}, so its sd was widened {:.1}-fold.", factor.sqrt())),
                Verdict::Unsound => warnings.push(format!("{failed} badly, and rules nothing out. Look for jumps or outliers in it, or try `transform = \"log\"`.")),
                _ => {}
            }
        }
        warnings.extend(self.outliers(study, data));
        let is_noisy = |process: &Process| {
            process.outputs().len() >= 20
                && process.prior().covariance.nugget
                    > NOISY * DVector::from_column_slice(process.outputs()).variance().max(1e-30)
        };
        if !study.stochastic && data.effects.is_none() && self.processes.iter().all(is_noisy) {
            warnings.push("The outputs look noisy. If runs at the same parameters differ, set `stochastic = true` under [simulator].".to_owned());
        }
        if self.skipped > 0 {
            let (used, all) = (data.len() - self.skipped, data.len());
            warnings.push(format!("The emulator uses {used} of the {all} runs, which is all that it can hold: those that fit best, and an even share of the rest."));
        }
        warnings
    }

    fn outliers(&self, study: &Study, data: &Data) -> Vec<String> {
        let name = |run: usize| match data.numbers[run] {
            0 => format!("usable previous run {}", run + 1),
            number => format!("run {number}"),
        };
        let wild = (0..data.len())
            .flat_map(|run| self.layout.wild(&data.outputs[run]).map(move |output| (run, output)));
        let wild = wild.map(|(run, output)| {
            let (run, value, output) = (name(run), data.outputs[run][output], &study.outputs[output]);
            format!("`{output}` is {} in {run}: an outlier far beyond all other runs, which was left out. If that stands for no value, list it under `missing`.", calibrant_common::rounded(value, 6))
        });
        let odd = self.processes.iter().enumerate().filter_map(|(emulator, process)| {
            let validation = process.leave_one_out();
 let errors = validation.standardised_errors();
            let worst = (0..errors.len()).max_by(|&a, &b| errors[a].abs().total_cmp(&errors[b].abs()))?;
            let stands_out = errors[worst].abs() > STANDS_OUT && 2.0 * errors[worst].powi(2) > errors.iter().map(|error| error * error).sum();
            // A tiny surprise in an emulator that is nearly exact harms nothing.
            let matters = validation.standardised_mse() > 0.02;
            let run = data.inputs.iter().position(|input| input == &process.inputs()[worst]).filter(|_| stands_out && matters)?;
            let output = self.layout.mixtures().map_or(format!("`{}`", study.outputs[self.layout.outputs[emulator]]), |_| "the outputs".to_owned());
            Some(format!("In {output}, {} looks like an outlier: it is {:.1} sd from what the other runs suggest, and weakens the emulator. Check that run.", name(run), errors[worst].abs()))
        });
        wild.take(MOST_NAMED).chain(odd.take(MOST_NAMED)).collect()
    }
}
