//! The command line. The `nonesuch` program and the Python package both start it with [`run`].
//!
//! This module uses only the crate's public API, so that whatever it does, another program can do too. The
//! `allocator` folder is not part of the library, which must not choose an allocator for its users: `main.rs`
//! includes it.
//!
//! | Module | Job |
//! |---|---|
//! | `arguments` | parses the flags |
//! | `input` | splits input into commands and statements |
//! | `shell`, `commands` | run statements, and commands such as `.tables` |
//! | `output` | prints rows in each format |
//! | `failure` | shows an error with its place in the statement |
//! | `progress` | shows progress while a statement runs |
//! | `signals` | handles Ctrl-C, SIGTERM and SIGHUP |
//! | `repl`, `editor` | the interactive loop, with completion and highlighting |
//! | `snapshots` | `nonesuch test` |
//! | `cluster` | `--serve` and `--cluster` |

mod arguments;
#[cfg(feature = "cluster")]
mod cluster;
mod commands;
mod editor;
mod failure;
mod input;
mod output;
mod progress;
mod repl;
mod shell;
mod signals;
mod snapshots;

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};

use arguments::{Arguments, Command, Source};
use failure::Failure;
use shell::Shell;

const OUTPUT_BUFFER_BYTES: usize = 64 << 10;

/// What the command line needs from the program that it runs in.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Host {
    /// The program and first arguments that start this command line again, such as `python -m nonesuch`. They start
    /// the servers of `--cluster local:N`. If this is empty, the current executable is used.
    pub command: Vec<OsString>,
    /// Returns freed memory to the system. The REPL calls it before it waits for input.
    pub release_memory: Option<fn()>,
}

/// Runs the command line with `arguments`, which do not include the program's name, and returns its exit code.
///
/// It catches signals, wraps the panic hook and removes all temporary files, so the process should exit afterwards.
pub fn run(arguments: impl IntoIterator<Item = impl Into<OsString>>, host: &Host) -> u8 {
    let code = exit_code(arguments.into_iter().map(Into::into).collect(), host);
    crate::clean_up_before_exit();
    // A host that is not written in Rust does not flush Rust's standard output when it exits.
    let _ = io::stdout().flush();
    code
}

fn exit_code(arguments: Vec<OsString>, host: &Host) -> u8 {
    silence_panics_on_other_threads();
    let (arguments, sources) = match Arguments::read(arguments) {
        Ok(parsed) => parsed,
        Err(error) => {
            // clap returns `--help` and `--version` as errors too, but prints them on standard output.
            let _ = error.print();
            return u8::from(error.use_stderr());
        }
    };
    match execute(arguments, sources, host) {
        Ok(()) | Err(Failure::Quit | Failure::ClosedPipe) => 0,
        Err(failure) => {
            failure.report();
            if matches!(failure, Failure::Interrupted) { signals::exit_code() } else { 1 }
        }
    }
}

/// A panic on a query's thread comes back as that query's error, so the hook would report it a second time.
fn silence_panics_on_other_threads() {
    let own_thread = std::thread::current().id();
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::thread::current().id() == own_thread {
            report(panic);
        }
    }));
}

fn execute(arguments: Arguments, sources: Vec<Source>, host: &Host) -> Result<(), Failure> {
    // A server has its own handlers.
    if arguments.serve.is_none() {
        signals::catch();
    }
    if let Some(Command::Test(test)) = arguments.command {
        return snapshots::run(&test);
    }

    #[cfg(not(feature = "cluster"))]
    if arguments.serve.is_some() || arguments.setup.cluster.is_some() {
        return Err(Failure::usage("a cluster needs a build with `--features cluster`"));
    }
    #[cfg(feature = "cluster")]
    let (_servers, arguments) = match (arguments.serve, arguments) {
        (Some(role), arguments) => return cluster::serve(role, &arguments),
        (None, mut arguments) => (cluster::LocalCluster::start(&mut arguments.setup, host)?, arguments),
    };

    let mut shell = Shell::new(arguments.setup, BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, io::stdout()))?;
    shell.style.format = arguments.format;
    shell.style.on_terminal = io::stdout().is_terminal();
    shell.timing = arguments.timing;

    if sources.is_empty() && io::stdin().is_terminal() {
        return repl::run(&mut shell, host);
    }
    if sources.is_empty() {
        return shell.run_input(io::stdin().lock(), None);
    }
    sources.iter().try_for_each(|source| match source {
        Source::Text(sql) => shell.run_input(sql.as_bytes(), None),
        Source::File(path) => shell.run_file(path),
    })
}
