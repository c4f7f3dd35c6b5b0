//! Waits for a statement, while showing its progress and watching for signals.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;

use super::failure::Failure;
use super::output::escaped;
use super::signals::{self, STATEMENT_RUNNING};
use crate::Database;

/// How often a wait stops to check for a signal and to redraw the progress line.
const TICK: Duration = Duration::from_millis(100);
/// A statement shows no progress until it has run for this long.
const PROGRESS_DELAY: Duration = Duration::from_millis(500);
const ERASE_LINE: &str = "\r\x1b[K";

/// Tracks one running statement, and draws its progress line on standard error if that is a terminal.
pub struct Monitor<'a> {
    timers: &'a Runtime,
    database: &'a Database,
    pub start: Instant,
    /// The number of rows that the statement has returned so far.
    pub rows: usize,
    /// When the progress line was last drawn, if it is on the screen.
    last_drawn: Option<Instant>,
    has_terminal: bool,
}

impl<'a> Monitor<'a> {
    pub fn new(timers: &'a Runtime, database: &'a Database) -> Self {
        STATEMENT_RUNNING.store(true, SeqCst);
        let has_terminal = io::stderr().is_terminal();
        Self { timers, database, start: Instant::now(), rows: 0, last_drawn: None, has_terminal }
    }

    /// Waits for `future` for at most one tick, and returns `None` if it is not ready by then. Fails after a signal.
    pub fn wait<T>(&mut self, future: impl Future<Output = T>) -> Result<Option<T>, Failure> {
        if signals::is_caught() {
            return Err(Failure::Interrupted);
        }
        let is_due = self.last_drawn.is_none_or(|drawn| drawn.elapsed() >= TICK);
        if self.has_terminal && self.start.elapsed() > PROGRESS_DELAY && is_due {
            self.draw();
        }
        Ok(self.timers.block_on(async { tokio::time::timeout(TICK, future).await.ok() }))
    }

    fn draw(&mut self) {
        let elapsed = self.start.elapsed();
        let spinner = ['|', '/', '-', '\\'][(elapsed.as_millis() / TICK.as_millis()) as usize % 4];
        let work = match (self.database.file_progress(), self.database.progress()) {
            (Some(file), _) => {
                let name = file.path.file_name().unwrap_or_default().to_string_lossy();
                format!("reading {}, {}%", escaped(&name), file.done * 100 / file.total.max(1))
            }
            (None, Some(rows)) => format!("{} of {} rows", rows.done, rows.total),
            (None, None) => format!("{} rows", self.rows),
        };
        let _ = write!(io::stderr(), "{ERASE_LINE}{spinner} {:.1} s, {work} (Ctrl-C stops)", elapsed.as_secs_f64());
        self.last_drawn = Some(Instant::now());
    }

    /// Takes the progress line off the screen.
    pub fn erase(&mut self) {
        if self.last_drawn.take().is_some() {
            let _ = write!(io::stderr(), "{ERASE_LINE}");
        }
    }
}

impl Drop for Monitor<'_> {
    fn drop(&mut self) {
        self.erase();
        STATEMENT_RUNNING.store(false, SeqCst);
    }
}
