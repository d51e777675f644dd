//! The gRPC code is kept in `src/generated`, so that a user's build needs no compiler for .proto files.

use std::path::Path;

use prost::Message;

#[test]
fn the_generated_code_is_that_of_the_proto_files() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let scratch = tempfile::tempdir().unwrap();
    let descriptors =
        protox::compile(["calibrant/v1/studies.proto", "calibrant/v1/workers.proto"], [root]).unwrap();
    std::fs::write(scratch.path().join("descriptors.bin"), descriptors.encode_to_vec()).unwrap();
    tonic_prost_build::configure().btree_map(".").out_dir(scratch.path()).compile_fds(descriptors).unwrap();
    for name in ["calibrant.v1.rs", "descriptors.bin"] {
        let fresh = std::fs::read(scratch.path().join(name)).unwrap();
        let kept = root.join("src/generated").join(name);
        if std::env::var_os("REGENERATE").is_some() {
            std::fs::write(&kept, &fresh).unwrap();
        }
        let advice = "run `REGENERATE=1 cargo test -p calibrant-proto`";
        assert!(std::fs::read(kept).unwrap() == fresh, "{name} is out of date; {advice}");
    }
}
