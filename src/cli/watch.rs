//! Waits for a statement while watching for Ctrl-C and showing progress.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nonesuch::Database;
use tokio::runtime::Runtime;

use super::failure::Failure;
use super::output::escaped;

const TICK: Duration = Duration::from_millis(100);
const QUIET_FOR: Duration = Duration::from_millis(500);
const INTERRUPTED_CODE: u8 = 130;

static RUNNING: AtomicBool = AtomicBool::new(false);
static INTERRUPTED: AtomicBool = AtomicBool::new(false);
/// In the REPL, Ctrl-C between two statements must not end the program.
pub static INTERACTIVE: AtomicBool = AtomicBool::new(false);

/// Makes Ctrl-C stop the running statement. With none running, or pressed twice, it exits.
pub fn catch_interrupts() {
    // Where signals cannot be caught, Ctrl-C still ends the process.
    let _ = ctrlc::set_handler(|| {
        let again = INTERRUPTED.swap(true, SeqCst);
        if !INTERACTIVE.load(SeqCst) && (again || !RUNNING.load(SeqCst)) {
            std::process::exit(INTERRUPTED_CODE.into());
        }
    });
}

pub fn forget_interrupt() {
    INTERRUPTED.store(false, SeqCst);
}

pub fn exit_interrupted() -> ExitCode {
    // A stopped COPY removes its draft on another thread.
    std::thread::sleep(3 * TICK);
    ExitCode::from(INTERRUPTED_CODE)
}

/// The watch on one statement.
pub struct Watch<'a> {
    timers: &'a Runtime,
    database: &'a Database,
    pub start: Instant,
    pub rows: usize,
    /// When the progress line was last drawn, if it is on the screen.
    drawn: Option<Instant>,
    may_draw: bool,
}

impl<'a> Watch<'a> {
    pub fn new(timers: &'a Runtime, database: &'a Database) -> Self {
        RUNNING.store(true, SeqCst);
        Self { timers, database, start: Instant::now(), rows: 0, drawn: None, may_draw: io::stderr().is_terminal() }
    }

    /// The future's value, or none if a tick passes first.
    pub fn tick<T>(&mut self, future: impl Future<Output = T>) -> Result<Option<T>, Failure> {
        if INTERRUPTED.load(SeqCst) {
            return Err(Failure::Interrupted);
        }
        if self.may_draw && self.start.elapsed() > QUIET_FOR && self.drawn.is_none_or(|drawn| drawn.elapsed() >= TICK) {
            let elapsed = self.start.elapsed();
            let spinner = ['|', '/', '-', '\\'][(elapsed.as_millis() / TICK.as_millis()) as usize % 4];
            let work = match (self.database.file_progress(), self.database.progress()) {
                (Some(file), _) => {
                    let name = file.path.file_name().unwrap_or_default().to_string_lossy();
                    format!("reading {}, {}%", escaped(&name), file.done * 100 / file.total.max(1))
                }
                (None, Some(listed)) => format!("{} of {} rows", listed.done, listed.total),
                (None, None) => format!("{} rows", self.rows),
            };
            let _ = write!(io::stderr(), "\r\x1b[K{spinner} {:.1} s, {work} (Ctrl-C stops)", elapsed.as_secs_f64());
            self.drawn = Some(Instant::now());
        }
        Ok(self.timers.block_on(async { tokio::time::timeout(TICK, future).await.ok() }))
    }

    /// Takes the progress line off the screen.
    pub fn clear(&mut self) {
        if self.drawn.take().is_some() {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.clear();
        RUNNING.store(false, SeqCst);
    }
}
