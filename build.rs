//! Links the `nonesuch` program at a fixed address, on Linux with glibc.
//!
//! A position-independent program has the loader write 300,000 pointers into 1,200 pages before it starts, which is half
//! the time of `SELECT 1`. The heap, the stacks and the shared libraries still get random addresses. To randomize
//! the program's too, build with `RUSTFLAGS="-C relocation-model=pie"`. The library and the Python package are not
//! affected.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let setting = |name| env::var(name).unwrap_or_default();
    let is_glibc = setting("CARGO_CFG_TARGET_OS") == "linux" && setting("CARGO_CFG_TARGET_ENV") == "gnu";
    let is_static = setting("CARGO_CFG_TARGET_FEATURE").contains("crt-static");
    if is_glibc && !is_static && !setting("CARGO_ENCODED_RUSTFLAGS").contains("relocation-model") {
        println!("cargo::rustc-link-arg-bins=-no-pie");
    }
}
