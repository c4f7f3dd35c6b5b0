//! Ctrl-C, SIGTERM and SIGHUP. Each stops the running statement, and the process leaves no temporary file when it exits.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};
use std::time::Duration;

use crate::clean_up_before_exit;

const SIGINT: u8 = 2;
/// How long the main thread gets to stop its statement and exit. It cannot while it waits for a reader of its output.
const GRACE: Duration = Duration::from_secs(2);

/// The number of the signal that was caught last, or zero.
static CAUGHT: AtomicU8 = AtomicU8::new(0);
pub static STATEMENT_RUNNING: AtomicBool = AtomicBool::new(false);
/// In the REPL, Ctrl-C does not end the program.
pub static INTERACTIVE: AtomicBool = AtomicBool::new(false);

/// Starts to catch the signals. Where that fails, they still end the process.
pub fn catch() {
    let _ = listen();
}

#[cfg(unix)]
fn listen() -> io::Result<()> {
    let mut caught = vec![libc::SIGINT, libc::SIGTERM];
    // Under `nohup`, the program must outlive its terminal.
    if !is_ignored(libc::SIGHUP) {
        caught.push(libc::SIGHUP);
    }
    let mut signals = signal_hook::iterator::Signals::new(caught)?;
    let wait = move || signals.forever().for_each(|signal| handle(signal as u8));
    std::thread::Builder::new().name("nonesuch-signals".into()).spawn(wait).map(drop)
}

#[cfg(not(unix))]
fn listen() -> io::Result<()> {
    ctrlc::set_handler(|| handle(SIGINT)).map_err(io::Error::other)
}

#[cfg(unix)]
#[allow(unsafe_code)]
pub fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`. Without a new action, the call only writes the present one to it.
    unsafe {
        let mut action = std::mem::zeroed::<libc::sigaction>();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0 && action.sa_sigaction == libc::SIG_IGN
    }
}

fn handle(signal: u8) {
    CAUGHT.store(signal, SeqCst);
    if !ends_process() {
        return;
    }
    if STATEMENT_RUNNING.load(SeqCst) {
        std::thread::sleep(GRACE);
    }
    clean_up_before_exit();
    std::process::exit(exit_code().into());
}

/// Whether the running statement must stop.
pub fn is_caught() -> bool {
    CAUGHT.load(SeqCst) != 0
}

/// Whether the process must exit, too.
pub fn ends_process() -> bool {
    match CAUGHT.load(SeqCst) {
        0 => false,
        SIGINT => !INTERACTIVE.load(SeqCst),
        _ => true,
    }
}

/// Forgets an earlier Ctrl-C, so that the next statement can run.
pub fn clear_interrupt() {
    let _ = CAUGHT.compare_exchange(SIGINT, 0, SeqCst, SeqCst);
}

/// Returns the code by which a shell would report the signal that was caught.
pub fn exit_code() -> u8 {
    128 + CAUGHT.load(SeqCst)
}
