//! The `nonesuch` program. It adds an allocator to the command line, which is in the library.

#![deny(unsafe_code)]

#[path = "cli/allocator/mod.rs"]
mod allocator;

use std::process::ExitCode;

use nonesuch::cli::{self, Host};

fn main() -> ExitCode {
    allocator::configure();
    let mut host = Host::default();
    host.release_memory = Some(allocator::release);
    cli::run(std::env::args_os().skip(1), &host).into()
}
