//! The `calibrant.v1` gRPC API, and the access files with which it is reached.
//!
//! The .proto files are the interface. This crate is internal to the `calibrant` binary.
#![doc(hidden)]

mod access;

pub use access::{Access, AccessError, Bearer, Connection};

pub mod v1 {
    tonic::include_proto!("calibrant.v1");
}

/// The API's encoded descriptors, for the reflection service.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
