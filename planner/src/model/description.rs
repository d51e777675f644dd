//! A model's emulators, for the summary.

use calibrant_emulator::Process;

use super::Model;
use crate::findings::{EmulatorSummary, Named};

impl Model {
    /// For a model that emulates each output by itself: what each emulator is, and how it fared by
    /// leave-one-out.
    pub(crate) fn describe(&self) -> Named<EmulatorSummary> {
        let each = self.main.processes().iter().zip(self.outputs()).enumerate();
        each.map(|(slot, (process, &output))| {
            (self.study.outputs[output].clone(), self.summarise(slot, process))
        })
        .collect()
    }

    fn summarise(&self, slot: usize, process: &Process) -> EmulatorSummary {
        let parameters = &self.study.space.0;
        let prior = process.prior();
        let covariance = &prior.covariance;
        let validation = self.main.leave_one_out(slot);
        let name = |input: &usize| parameters[*input].name.clone();
        let term = |term: &Vec<usize>| {
            if term.is_empty() { "1".to_owned() } else { term.iter().map(name).collect::<Vec<_>>().join("*") }
        };
        let length = |(input, length): (&usize, &f64)| (name(input), length * parameters[*input].extent().1);
        let is_active = |input: &usize| {
            covariance.active.contains(input) || prior.mean.terms().iter().any(|term| term.contains(input))
        };
        EmulatorSummary {
            verdict: self.main.verdict(slot).into(),
            widening: self.main.widening(slot).sqrt(),
            rmse: validation.rmse(),
            standardised_mse: validation.standardised_mse(),
            coverage: validation.coverage(),
            active: (0..parameters.len()).filter(is_active).map(|input| name(&input)).collect(),
            terms: prior.mean.terms().iter().map(term).collect(),
            kernel: covariance.kernel.to_string(),
            lengths: covariance.active.iter().zip(&covariance.lengths).map(length).collect(),
            variance: covariance.variance,
            nugget: covariance.nugget,
            noise: prior.noise.as_ref().map(|noise| format!("{:?}", noise.model()).to_lowercase()),
            sites: prior.noise.as_ref().map(|_| process.inputs().len()),
        }
    }
}
