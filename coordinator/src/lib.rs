//! The coordinator: scheduler, planner, store and gRPC services.
//!
//! This crate is internal to the `calibrant` binary, and offers no interface to other programs.
#![doc(hidden)]

mod credentials;
mod error;
mod metrics;
mod planner;
mod record;
pub mod report;
pub mod results;
mod scheduler;
mod server;
mod service;
mod shell;
mod slurm;
mod store;

pub use credentials::{CLIENT_FILE, OwnCertificate, WORKER_FILE, issue_credentials};
pub use error::Error;
pub use planner::{Blueprint, Predictor, Scrutiny, provisional};
pub use record::{Phase, Report, Run, RunId, StudyRecord};
pub use server::{Coordinator, Settings};
pub use shell::Handle;
pub use slurm::SlurmSettings;
pub use store::Store;
