//! Generates the gRPC code. protox compiles the .proto files, so no `protoc` is needed.

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=calibrant");
    let descriptors = protox::compile(["calibrant/v1/studies.proto", "calibrant/v1/workers.proto"], ["."])?;
    let out = std::path::PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    Ok(tonic_prost_build::configure().btree_map(".").compile_fds(descriptors)?)
}
