//! The interactive loop.

use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::editor::Assistant;
use super::failure::Failure;
use super::shell::Shell;
use super::watch::{INTERACTIVE, forget_interrupt};

const HISTORY_LINES: usize = 10_000;

impl From<ReadlineError> for Failure {
    fn from(error: ReadlineError) -> Self {
        Self::Message(format!("cannot read from the terminal: {error}"))
    }
}

pub fn run<W: Write>(shell: &mut Shell<W>) -> Result<(), Failure> {
    INTERACTIVE.store(true, SeqCst);
    let config = Config::builder()
        .completion_type(CompletionType::List)
        .max_history_size(HISTORY_LINES)?
        .history_ignore_space(true)
        .build();
    let mut editor: Editor<Assistant, FileHistory> = Editor::with_config(config)?;
    // History is a convenience: a home that cannot be read or written must not stop the REPL.
    let history = std::env::var_os("NONESUCH_HISTORY")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".nonesuch_history")));
    let _ = history.as_ref().map(|path| editor.load_history(path));

    let tables = match shell.database.tables().len() {
        0 => "No tables yet: .open a folder, or CREATE TABLE".into(),
        1 => "1 table".into(),
        count => format!("{count} tables"),
    };
    writeln!(shell.out, "Nonesuch {}. {tables}. Type .help for help.", env!("CARGO_PKG_VERSION"))?;
    loop {
        shell.out.flush()?;
        super::allocator::release();
        editor.set_helper(Some(Assistant::new(shell.database.clone())));
        let text = match editor.readline("nonesuch> ") {
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        if !text.trim().is_empty() && editor.add_history_entry(&text)? {
            let _ = history.as_ref().map(|path| editor.append_history(path));
        }
        forget_interrupt();
        match shell.read(text.as_bytes(), None) {
            Ok(()) => {}
            Err(end @ (Failure::Quit | Failure::ClosedPipe)) => return Err(end),
            Err(failure) => failure.report(),
        }
    }
}
