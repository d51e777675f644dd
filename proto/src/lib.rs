//! The `calibrant.v1` gRPC API, and the access files with which it is reached.
//!
//! The .proto files are the interface. This crate is internal to the `calibrant` binary.
#![doc(hidden)]

mod access;

pub use access::{Access, AccessError, Bearer, Connection};

pub mod v1 {
    include!("generated/calibrant.v1.rs");
}

/// The API's encoded descriptors, for the reflection service.
pub const DESCRIPTORS: &[u8] = include_bytes!("generated/descriptors.bin");
