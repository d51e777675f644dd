//! Bayesian calibration against measurements with normal errors.

mod directions;
mod measurements;
pub(crate) mod moments;
mod unknown;

pub use directions::Directions;
pub use measurements::{Errors, Measurements};
pub use unknown::{ErrorSizes, Residuals};
