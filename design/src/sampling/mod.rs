//! Drawing points from densities that are known only by evaluation.

mod mixture;
pub(crate) mod population;
mod tempered;

pub use mixture::Mixture;
pub use tempered::{Samples, sample_density};
