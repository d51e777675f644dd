//! End-to-end tests: they start the real binary, which starts real workers.

mod calibration;
mod input;
mod resilience;
mod support;
