//! The command line, built on the public API alone.

mod allocator;
mod arguments;
#[cfg(feature = "cluster")]
mod cluster;
mod commands;
mod editor;
mod failure;

mod input;
mod output;
mod recorded;
mod repl;
mod shell;
mod watch;

use std::io::{self, BufWriter, IsTerminal};
use std::process::ExitCode;

use arguments::{Arguments, Command, Source};
use failure::Failure;
use shell::Shell;

pub fn main() -> ExitCode {
    allocator::configure();
    // A panic on a query's thread comes back as that query's error, and is reported then.
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if std::thread::current().name() == Some("main") {
            report_panic(panic);
        }
    }));
    let (arguments, sources) = match Arguments::read() {
        Ok(read) => read,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(u8::from(error.use_stderr()));
        }
    };
    match run(arguments, sources) {
        Ok(()) | Err(Failure::Quit | Failure::ClosedPipe) => ExitCode::SUCCESS,
        Err(failure) => {
            failure.report();
            if matches!(failure, Failure::Interrupted) { watch::exit_interrupted() } else { ExitCode::FAILURE }
        }
    }
}

fn run(arguments: Arguments, sources: Vec<Source>) -> Result<(), Failure> {
    if let Some(Command::Test(test)) = arguments.command {
        return recorded::run(&test);
    }
    #[cfg(not(feature = "cluster"))]
    if arguments.serve.is_some() || arguments.setup.cluster.is_some() {
        return Err(Failure::usage("a cluster needs a build with `--features cluster`"));
    }
    #[cfg(feature = "cluster")]
    let (_local, arguments) = match (arguments.serve, arguments) {
        (Some(role), arguments) => return cluster::serve(role, &arguments),
        (None, mut arguments) => (cluster::Local::start(&mut arguments.setup)?, arguments),
    };
    let screen = io::stdout().is_terminal();
    let mut shell = Shell::new(arguments.setup, BufWriter::with_capacity(1 << 16, io::stdout()))?;
    (shell.style.format, shell.style.on_screen, shell.timing) = (arguments.format, screen, arguments.timing);
    watch::catch_interrupts();
    if sources.is_empty() {
        return if io::stdin().is_terminal() { repl::run(&mut shell) } else { shell.read(io::stdin().lock(), None) };
    }
    sources.iter().try_for_each(|source| match source {
        Source::Text(sql) => shell.read(sql.as_bytes(), None),
        Source::File(path) => shell.read_file(path),
    })
}
