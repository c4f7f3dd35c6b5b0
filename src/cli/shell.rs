//! Runs statements and commands against one database, and prints what they give.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::pin::pin;

use futures::StreamExt;
use nonesuch::{Database, Options, Script, Warning};
use tokio::runtime::{Builder, Runtime};

use super::arguments::Setup;
use super::commands;
use super::failure::Failure;
use super::input::{Piece, Pieces};
use super::output::{Format, Style, escaped};
use super::watch::Watch;

/// How deep `.read` may go.
const MOST_OPEN_FILES: usize = 16;

pub struct Shell<W> {
    pub database: Database,
    pub setup: Setup,
    pub out: W,
    pub style: Style,
    pub timing: bool,
    /// Echo each statement, and record its error and go on, as `nonesuch test` does.
    pub transcript: bool,
    /// The files being read, innermost last.
    files: Vec<PathBuf>,
    /// Each is shown once.
    warned: HashSet<Warning>,
    timers: Runtime,
}

/// All but the cluster.
pub fn options(setup: &Setup) -> Result<Options, Failure> {
    let options = setup.catalog.iter().fold(Options::default().progress(io::stderr().is_terminal()), Options::catalog);
    let options = setup.threads.into_iter().fold(options, Options::threads);
    Ok(setup.memory_limit.iter().try_fold(options, |options, size| options.memory_limit_text(size))?)
}

pub fn open(setup: &Setup) -> Result<Database, Failure> {
    let options = options(setup)?;
    #[cfg(feature = "cluster")]
    let options = super::cluster::with_cluster(options, setup);
    Ok(Database::with_options(options)?)
}

impl<W: Write> Shell<W> {
    pub fn new(setup: Setup, out: W) -> Result<Self, Failure> {
        let timers = Builder::new_current_thread().enable_time().build()?;
        Ok(Self {
            database: open(&setup)?,
            setup,
            out,
            style: Style::default(),
            timing: false,
            transcript: false,
            files: Vec::new(),
            warned: HashSet::new(),
            timers,
        })
    }

    /// A path in a script is relative to that script.
    pub fn resolve(&self, path: &str) -> PathBuf {
        match (path.strip_prefix("~/"), std::env::home_dir()) {
            _ if path.starts_with("s3://") => path.into(),
            (Some(rest), Some(home)) => home.join(rest),
            _ => self.files.last().and_then(|file| file.parent()).unwrap_or(Path::new("")).join(path),
        }
    }

    pub fn read_file(&mut self, path: &Path) -> Result<(), Failure> {
        if self.files.len() == MOST_OPEN_FILES {
            return Err(Failure::file(
                path,
                format!("scripts read one another over the limit of {MOST_OPEN_FILES} deep"),
            ));
        }
        let file = File::open(path).map_err(|error| Failure::file(path, error))?;
        self.files.push(path.into());
        let outcome = self.read(BufReader::new(file), Some(path));
        self.files.pop();
        outcome
    }

    /// Runs all of `input`, up to its first error.
    pub fn read(&mut self, input: impl BufRead, file: Option<&Path>) -> Result<(), Failure> {
        let mut pieces = Pieces::new(input);
        while let Some((line, piece)) =
            pieces.next().map_err(|error| Failure::file(file.unwrap_or(Path::new("input")), error))?
        {
            match piece {
                Piece::Command(command) => {
                    self.echo(&command)?;
                    let outcome = commands::run(self, &command);
                    self.settle(outcome)?;
                }
                Piece::Sql(text) => self.statements(&text, line, file)?,
            }
        }
        Ok(self.out.flush()?)
    }

    fn statements(&mut self, text: &str, line: usize, file: Option<&Path>) -> Result<(), Failure> {
        let mut echoed = 0;
        for (start, sql) in Script::new(text).statements() {
            let end = text.len().min(start + sql.len() + 1);
            self.echo(&text[std::mem::replace(&mut echoed, end)..end])?;
            let outcome = self.statement(sql).and_then(|outcome| {
                // A recording should not change when a line is added above.
                outcome.map_err(|error| {
                    if self.transcript { error.into() } else { Failure::located(&error, text, start, line, file) }
                })
            });
            self.settle(outcome)?;
        }
        self.echo(text[echoed..].trim_end())
    }

    fn echo(&mut self, text: &str) -> Result<(), Failure> {
        if self.transcript && !text.is_empty() {
            text.lines().try_for_each(|line| writeln!(self.out, "{}", line.trim_end()))?;
        }
        Ok(())
    }

    fn settle(&mut self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        match outcome {
            Err(failure @ Failure::Message(_)) if self.transcript => Ok(writeln!(self.out, "{failure}")?),
            outcome => outcome.and(self.out.flush().map_err(Failure::from)),
        }
    }

    /// The inner error is the statement's own.
    fn statement(&mut self, sql: &str) -> Result<nonesuch::Result<()>, Failure> {
        let mut watch = Watch::new(&self.timers, &self.database);
        let mut starting = pin!(self.database.query_async(sql, &[]));
        let mut rows = loop {
            match watch.tick(starting.as_mut())? {
                Some(Ok(rows)) => break rows,
                Some(Err(error)) => return Ok(Err(error)),
                None => {}
            }
        };
        for warning in rows.warnings().iter().filter(|&warning| self.warned.insert(warning.clone())) {
            watch.clear();
            let _ = writeln!(io::stderr(), "warning: {}", escaped(&warning.to_string()));
        }
        let is_ordered = || sql.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase().contains("order by");
        let mut printer = self.style.printer(rows.schema(), self.transcript && !is_ordered());
        let shares_screen = self.style.on_screen && self.style.format != Format::None;
        loop {
            let next = watch.tick(rows.next())?;
            if shares_screen && (next.is_some() || printer.holds_rows()) {
                watch.clear();
            }
            match next {
                Some(None) => break,
                Some(Some(Err(error))) => return Ok(Err(error)),
                Some(Some(Ok(batch))) => {
                    watch.rows += batch.num_rows();
                    if !printer.batch(&batch, &mut self.out)? {
                        break;
                    }
                }
                None => printer.release(&mut self.out)?,
            }
            self.out.flush()?;
        }
        watch.clear();
        printer.finish(&mut self.out)?;
        self.out.flush()?;
        if self.timing {
            let _ = writeln!(io::stderr(), "time: {:.3} ms", watch.start.elapsed().as_secs_f64() * 1e3);
        }
        Ok(Ok(()))
    }
}
