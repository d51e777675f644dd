//! End-to-end tests: they start the real binary, which starts real workers.

mod api;
mod by_hand;
mod calibration;
mod cluster;
mod emulation;
mod failures;
mod input;
mod matching;
mod programs;
mod resilience;
mod slurm;
mod support;
