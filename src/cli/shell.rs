//! Runs statements and commands against one database, and prints their results.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;

use futures::StreamExt;
use tokio::runtime::{Builder, Runtime};

use super::arguments::Setup;
use super::commands;
use super::failure::Failure;
use super::input::{Item, Splitter};
use super::output::{Format, Style, escaped, is_plain_text};
use super::progress::Monitor;
use crate::{Database, Options, Script, Warning};

/// How deeply scripts may `.read` one another.
const MAX_OPEN_FILES: usize = 16;

pub struct Shell<W> {
    pub database: Database,
    pub setup: Setup,
    pub out: W,
    pub style: Style,
    pub timing: bool,
    /// Present under `nonesuch test`. The shell then echoes each statement, and prints an error to `out` and goes on.
    pub recorder: Option<Recorder<W>>,
    /// The scripts that are being read, innermost last.
    open_files: Vec<PathBuf>,
    /// The warnings that have been shown, so that each is shown once.
    shown_warnings: HashSet<Warning>,
    timers: Runtime,
}

/// A function that the shell calls on its output when it has printed something, to say what that was.
pub type Recorder<W> = fn(&mut W, Printed);

/// The kinds of output that a [`Recorder`] is told of.
#[derive(Clone, Copy, PartialEq)]
pub enum Printed {
    /// An echoed statement, rows, or the output of a command.
    Data,
    /// The text of EXPLAIN.
    Plan,
    Error,
}

/// Returns the options that `setup` asks for, apart from the cluster.
pub fn local_options(setup: &Setup) -> Result<Options, Failure> {
    let mut options = Options::default().progress(io::stderr().is_terminal());
    if let Some(catalog) = &setup.catalog {
        options = options.catalog(catalog);
    }
    if let Some(threads) = setup.threads {
        options = options.threads(threads);
    }
    if let Some(size) = &setup.memory_limit {
        options = options.memory_limit_text(size)?;
    }
    Ok(options)
}

pub fn open_database(setup: &Setup) -> Result<Database, Failure> {
    let options = local_options(setup)?;
    #[cfg(feature = "cluster")]
    let options = super::cluster::with_cluster(options, setup);
    Ok(Database::with_options(options)?)
}

impl<W: Write> Shell<W> {
    pub fn new(setup: Setup, out: W) -> Result<Self, Failure> {
        Ok(Self {
            database: open_database(&setup)?,
            setup,
            out,
            style: Style::default(),
            timing: false,
            recorder: None,
            open_files: Vec::new(),
            shown_warnings: HashSet::new(),
            timers: Builder::new_current_thread().enable_time().build()?,
        })
    }

    /// Resolves the path in a command. Inside a script, it is relative to that script.
    pub fn resolve(&self, path: &str) -> PathBuf {
        if path.starts_with("s3://") {
            return path.into();
        }
        if let (Some(rest), Some(home)) = (path.strip_prefix("~/"), std::env::home_dir()) {
            return home.join(rest);
        }
        self.open_files.last().and_then(|script| script.parent()).unwrap_or(Path::new("")).join(path)
    }

    /// Runs the script at `path`, up to its first error.
    pub fn run_file(&mut self, path: &Path) -> Result<(), Failure> {
        if self.open_files.len() == MAX_OPEN_FILES {
            let cause = format!("scripts read one another over the limit of {MAX_OPEN_FILES} deep");
            return Err(Failure::file(path, cause));
        }
        let file = File::open(path).map_err(|error| Failure::file(path, error))?;
        self.open_files.push(path.into());
        let outcome = self.run_input(BufReader::new(file), Some(path));
        self.open_files.pop();
        outcome
    }

    /// Runs `input`, up to its first error. Errors name `file` as its source.
    pub fn run_input(&mut self, input: impl BufRead, file: Option<&Path>) -> Result<(), Failure> {
        let mut splitter = Splitter::new(input);
        let unreadable = |error| Failure::file(file.unwrap_or(Path::new("input")), error);
        while let Some((line, item)) = splitter.next().map_err(unreadable)? {
            match item {
                Item::Command(command) => {
                    self.echo(&command)?;
                    let outcome = commands::run(self, &command);
                    self.conclude(outcome.map(|()| Printed::Data))?;
                }
                Item::Sql(text) => self.run_statements(&text, line, file)?,
            }
        }
        Ok(self.out.flush()?)
    }

    /// Runs the statements in `text`, which starts at `line` of `file`.
    fn run_statements(&mut self, text: &str, line: usize, file: Option<&Path>) -> Result<(), Failure> {
        let mut echoed = 0;
        for (start, sql) in Script::new(text).statements() {
            // The echo has the comments before the statement, and its semicolon.
            let end = text.len().min(start + sql.len() + 1);
            self.echo(&text[echoed..end])?;
            echoed = end;

            let outcome = match self.run_statement(sql) {
                Ok(Ok(printed)) => Ok(printed),
                // A recording has no line numbers, so that it does not change when a line is added above.
                Ok(Err(error)) if self.recorder.is_some() => Err(error.into()),
                Ok(Err(error)) => Err(Failure::located(&error, text, start, line, file)),
                Err(failure) => Err(failure),
            };
            self.conclude(outcome)?;
        }
        self.echo(text[echoed..].trim_end())
    }

    fn echo(&mut self, text: &str) -> Result<(), Failure> {
        if let Some(record) = self.recorder {
            for line in text.lines() {
                writeln!(self.out, "{}", line.trim_end())?;
            }
            record(&mut self.out, Printed::Data);
        }
        Ok(())
    }

    /// Flushes the output of a statement or command. In a recording, its error is output too, and is not returned.
    fn conclude(&mut self, outcome: Result<Printed, Failure>) -> Result<(), Failure> {
        let flushed = self.out.flush();
        match (outcome, self.recorder) {
            (Ok(printed), Some(record)) => record(&mut self.out, printed),
            (Ok(_), None) => {}
            (Err(failure @ Failure::Message(_)), Some(record)) => {
                // The statement may have printed rows before it failed.
                record(&mut self.out, Printed::Data);
                writeln!(self.out, "{failure}")?;
                record(&mut self.out, Printed::Error);
            }
            (Err(failure), _) => return Err(failure),
        }
        Ok(flushed?)
    }

    /// Runs one statement and prints its rows. The inner error is the statement's own, and the outer one is an
    /// interrupt or a failure to print.
    fn run_statement(&mut self, sql: &str) -> Result<crate::Result<Printed>, Failure> {
        let mut monitor = Monitor::new(&self.timers, &self.database);
        let mut planning = pin!(self.database.query_async(sql, &[]));
        let mut rows = loop {
            match monitor.wait(planning.as_mut())? {
                Some(Ok(rows)) => break rows,
                Some(Err(error)) => return Ok(Err(error)),
                None => {}
            }
        };

        for warning in rows.warnings() {
            if self.shown_warnings.insert(warning.clone()) {
                monitor.erase();
                let _ = writeln!(io::stderr(), "warning: {}", escaped(&warning.to_string()));
            }
        }

        let sorts_rows = self.recorder.is_some() && !has_order_by(sql);
        let mut printer = self.style.printer(sql, rows.schema(), sorts_rows);
        let prints_to_terminal = self.style.on_terminal && self.style.format != Format::None;
        loop {
            let next = monitor.wait(rows.next())?;
            if prints_to_terminal && (next.is_some() || printer.has_pending_rows()) {
                monitor.erase();
            }
            match next {
                None => printer.print_pending_rows(&mut self.out)?,
                Some(None) => break,
                Some(Some(Err(error))) => return Ok(Err(error)),
                Some(Some(Ok(batch))) => {
                    monitor.rows += batch.num_rows();
                    if printer.print_batch(&batch, &mut self.out)?.is_break() {
                        break;
                    }
                }
            }
            self.out.flush()?;
        }
        monitor.erase();
        printer.finish(&mut self.out)?;
        self.out.flush()?;

        if self.timing {
            let _ = writeln!(io::stderr(), "time: {:.3} ms", monitor.start.elapsed().as_secs_f64() * 1e3);
        }
        let is_explain = sql.get(..7).is_some_and(|keyword| keyword.eq_ignore_ascii_case("explain"));
        Ok(Ok(if is_explain || is_plain_text(rows.schema()) { Printed::Plan } else { Printed::Data }))
    }
}

/// Whether ORDER BY appears anywhere in `sql`. Existing recordings depend on this exact test.
fn has_order_by(sql: &str) -> bool {
    sql.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase().contains("order by")
}
