//! End-to-end tests: they start the real binary, which starts real workers.

mod api;
mod calibration;
mod cluster;
mod emulation;
mod input;
mod matching;
mod resilience;
mod slurm;
mod support;
