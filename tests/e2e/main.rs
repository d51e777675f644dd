//! End-to-end tests: they start the real binary, which starts real workers.

mod calibration;
mod emulation;
mod input;
mod matching;
mod resilience;
mod support;
