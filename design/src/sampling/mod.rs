//! Drawing points from densities that are known only by evaluation.

mod ladder;
mod mixture;
mod population;
mod tempered;

pub use ladder::{LevelSet, sample_below};
pub use mixture::Mixture;
pub use tempered::{Samples, sample_density};
