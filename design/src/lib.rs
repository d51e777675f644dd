//! Sequential design on emulators: where to run a simulator next, and what the runs so far imply.
//!
//! The crate is plain mathematics on the unit cube: no I/O, clock or global random state. The same
//! arguments and seed give the same answer whatever the number of threads.

mod acquisition;
mod calibration;
mod domain;
mod fisher;
mod logs;
mod matching;
mod normal;
mod optimisation;
mod plans;
mod random;
mod sampling;
mod screening;
mod sensitivity;
mod space_filling;
mod surrogate;
mod survey;
mod viability;

pub use acquisition::{Acquisition, Search};
pub use calibration::{Directions, ErrorSizes, Errors, Measurements, Residuals};
pub use domain::{Cube, Domain};
pub use fisher::Fisher;
pub use matching::{Measure, Region, Target, Verdict};
pub use optimisation::{Objective, Promise};
pub use plans::{grid_points, latin_hypercube, sobol_points};
pub use random::Random;
pub use sampling::{LevelSet, Mixture, Samples, sample_below, sample_density};
pub use screening::{Effects, Morris};
pub use sensitivity::{Index, sobol_indices};
pub use space_filling::{maximin_latin_hypercube, spread_out};
pub use surrogate::{Imputation, Surrogate};
pub use survey::Survey;
pub use viability::Viability;
