//! The interactive loop.

use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::Host;
use super::editor::SqlHelper;
use super::failure::Failure;
use super::input::ends_with_quit;
use super::shell::Shell;
use super::signals::{INTERACTIVE, clear_interrupt, ends_process};

const HISTORY_LINES: usize = 10_000;

impl From<ReadlineError> for Failure {
    fn from(error: ReadlineError) -> Self {
        Self::Message(format!("cannot read from the terminal: {error}"))
    }
}

/// Reads and runs statements until the user leaves. An error is reported, and does not end the loop.
pub fn run<W: Write>(shell: &mut Shell<W>, host: &Host) -> Result<(), Failure> {
    INTERACTIVE.store(true, SeqCst);
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .max_history_size(HISTORY_LINES)?
        .history_ignore_space(true)
        .build();
    let mut editor: Editor<SqlHelper, FileHistory> = Editor::with_config(config)?;

    // A history file that cannot be read or written must not stop the REPL.
    let history = history_path();
    if let Some(path) = &history {
        let _ = editor.load_history(path);
    }

    greet(shell)?;
    loop {
        shell.out.flush()?;
        if let Some(release_memory) = host.release_memory {
            release_memory();
        }
        // `.open` may have replaced the database.
        editor.set_helper(Some(SqlHelper::new(shell.database.clone())));
        let text = match editor.readline("nonesuch> ") {
            Ok(text) if ends_with_quit(&text) => return Ok(()),
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        if !text.trim().is_empty()
            && editor.add_history_entry(&text)?
            && let Some(path) = &history
        {
            let _ = editor.append_history(path);
        }

        clear_interrupt();
        match shell.run_input(text.as_bytes(), None) {
            Ok(()) => {}
            Err(end @ (Failure::Quit | Failure::ClosedPipe)) => return Err(end),
            Err(Failure::Interrupted) if ends_process() => return Err(Failure::Interrupted),
            Err(failure) => failure.report(),
        }
    }
}

fn history_path() -> Option<PathBuf> {
    match std::env::var_os("NONESUCH_HISTORY") {
        Some(path) => Some(path.into()),
        None => Some(std::env::home_dir()?.join(".nonesuch_history")),
    }
}

fn greet<W: Write>(shell: &mut Shell<W>) -> Result<(), Failure> {
    let tables = match shell.database.tables().len() {
        0 => "No tables yet: .open a folder, or CREATE TABLE".into(),
        1 => "1 table".into(),
        count => format!("{count} tables"),
    };
    Ok(writeln!(shell.out, "Nonesuch {}. {tables}. Type .help for help.", env!("CARGO_PKG_VERSION"))?)
}
