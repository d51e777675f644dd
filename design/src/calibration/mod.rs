//! Bayesian calibration against measurements with normal errors.

mod directions;
mod measurements;
pub(crate) mod moments;

pub use directions::Directions;
pub use measurements::{Errors, Measurements};
