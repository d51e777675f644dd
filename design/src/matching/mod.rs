//! History matching: which inputs could give outputs that match the targets.

mod doubt;
mod region;
mod verdict;

pub use region::{Measure, Region, Target};
pub use verdict::Verdict;
