//! Sequential design on emulators: where to run a simulator next, and what the runs so far imply.
//!
//! The crate is plain mathematics on the unit cube: no I/O, clock or global random state. The same
//! arguments and seed give the same answer whatever the number of threads.

mod acquisition;
mod calibration;
mod domain;
mod logs;
mod random;
mod sampling;
mod space_filling;
mod surrogate;

pub use acquisition::{Acquisition, Search};
pub use calibration::{Directions, Errors, Measurements, Survey};
pub use domain::{Cube, Domain};
pub use random::Random;
pub use sampling::{Mixture, Samples, sample_density};
pub use space_filling::{maximin_latin_hypercube, spread_out};
pub use surrogate::{Imputation, Surrogate};
