//! `nonesuch test`: compares the output of scripts with their recordings, which are in insta's snapshot format.
//!
//! A release may reword errors and EXPLAIN, and that must not fail its users' tests. So a recording's header has a
//! version. A recording of the current version must match exactly. In an older one, the same statements must fail and
//! all other output must match, but errors and plans may be worded differently.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use similar::TextDiff;

use super::arguments::{Setup, Test};
use super::failure::Failure;
use super::shell::{Printed, Shell};

/// A release that rewords errors or EXPLAIN raises this. A header without a version is of version 1.
const VERSION: u32 = 2;
const ERROR_PREFIX: &str = "error: ";

pub fn run(test: &Test) -> Result<(), Failure> {
    let mut scripts = Vec::new();
    find_scripts(&test.path, &mut scripts).map_err(|error| Failure::file(&test.path, error))?;
    if scripts.is_empty() {
        return Err(Failure::file(&test.path, "there is no .sql script here"));
    }

    let mut failed = 0;
    for script in &scripts {
        let transcript = Transcript::of(script, test)?;
        if test.print {
            write!(io::stdout(), "{}", transcript.text())?;
        } else if !check(script, &transcript, test.update)? {
            failed += 1;
        }
    }

    if !test.print {
        writeln!(io::stdout(), "{} passed, {failed} failed", scripts.len() - failed)?;
    }
    if failed > 0 {
        return Err(Failure::usage("some output is not as recorded; if it is right, run again with --update"));
    }
    Ok(())
}

/// Adds the scripts at or under `path` in order of name, and skips hidden files and folders.
fn find_scripts(path: &Path, scripts: &mut Vec<PathBuf>) -> io::Result<()> {
    if !fs::metadata(path)?.is_dir() {
        scripts.push(path.into());
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::path);
    for entry in entries {
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        let is_script = entry.path().extension().is_some_and(|extension| extension.eq_ignore_ascii_case("sql"));
        if !is_hidden && (is_script || entry.file_type()?.is_dir()) {
            find_scripts(&entry.path(), scripts)?;
        }
    }
    Ok(())
}

/// Compares `transcript` with the recording of `script`, prints the outcome, and returns whether the test passed.
fn check(script: &Path, transcript: &Transcript, update: bool) -> Result<bool, Failure> {
    let path = script.with_extension("snap");
    let recording = Recording::read(&path).map_err(|error| Failure::file(&path, error))?;
    let (name, text) = (script.display(), transcript.text());
    let mut out = io::stdout();
    match recording {
        Some(recording) if recording.text == text => writeln!(out, "ok       {name}")?,
        _ if update => {
            Recording::write(&path, script, &text).map_err(|error| Failure::file(&path, error))?;
            writeln!(out, "recorded {name}")?;
        }
        Some(recording) if recording.version < VERSION && transcript.is_rewording_of(&recording.text) => {
            writeln!(out, "ok       {name} (errors or plans are worded differently now; --update records them)")?;
        }
        Some(recording) => {
            let difference = TextDiff::from_lines(&recording.text, &text);
            write!(out, "FAILED   {name}\n{}", difference.unified_diff().header("recorded", "now"))?;
            return Ok(false);
        }
        None => {
            writeln!(out, "FAILED   {name}\nnothing is recorded for it yet")?;
            return Ok(false);
        }
    }
    Ok(true)
}

/// The statements of a script with their output.
#[derive(Default)]
struct Transcript {
    sections: Vec<(Printed, String)>,
    /// What was printed since the end of the last section.
    pending: Vec<u8>,
}

impl Transcript {
    /// Runs `script` on a fresh database. It runs on one thread, which keeps sums of floats repeatable.
    fn of(script: &Path, test: &Test) -> Result<Self, Failure> {
        let script = &std::path::absolute(script)?;
        let folder = script.parent().unwrap_or(script);
        let catalog = test.catalog.clone().unwrap_or_else(|| folder.into());
        let setup = Setup { catalog: Some(catalog), threads: Some(1), ..Setup::default() };

        let mut shell = Shell::new(setup, Self::default())?;
        shell.recorder = Some(Self::end_section);
        if let Err(failure @ (Failure::Message(_) | Failure::Interrupted)) = shell.run_file(script) {
            return Err(failure);
        }

        // Errors name files by their full paths, but a recording must hold wherever the scripts are.
        let mut transcript = shell.out;
        let full_prefix = format!("{ERROR_PREFIX}{}", folder.join("").display());
        for (_, text) in &mut transcript.sections {
            *text = text.replace(&full_prefix, ERROR_PREFIX).replace("\r\n", "\n");
        }
        Ok(transcript)
    }

    /// Makes a section of the pending output. Neighboring sections of data are joined.
    fn end_section(&mut self, kind: Printed) {
        let text = String::from_utf8_lossy(&std::mem::take(&mut self.pending)).into_owned();
        match self.sections.last_mut() {
            _ if text.is_empty() => {}
            Some((Printed::Data, data)) if kind == Printed::Data => *data += &text,
            _ => self.sections.push((kind, text)),
        }
    }

    fn text(&self) -> String {
        trimmed(&self.sections.iter().map(|(_, text)| text.as_str()).collect::<String>())
    }

    /// Whether `recorded` differs from this transcript only in the wording of errors and plans.
    fn is_rewording_of(&self, recorded: &str) -> bool {
        let mut rest = recorded;
        for (index, (kind, text)) in self.sections.iter().enumerate() {
            if *kind == Printed::Data {
                let Some(after) = rest.trim_start().strip_prefix(text.trim()) else { return false };
                rest = after;
                continue;
            }
            rest = rest.trim_start();
            if rest.starts_with(ERROR_PREFIX) != (*kind == Printed::Error) {
                return false;
            }
            // The old wording ends where the echo of the next statement starts.
            let next = self.sections.get(index + 1).map_or("", |(_, text)| text.trim());
            let end = if next.is_empty() { Some(rest.len()) } else { rest.find(next) };
            let Some((wording, after)) = end.map(|end| rest.split_at(end)) else { return false };
            // A line that ends in a semicolon is a statement that the script no longer has, unless it is indented,
            // as the lines of a Graphviz plan are.
            if wording.lines().any(|line| line.ends_with(';') && !line.starts_with(' ')) {
                return false;
            }
            rest = after;
        }
        rest.trim().is_empty()
    }
}

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The contents of a `.snap` file: a header between two `---` lines, and then the text of a transcript.
struct Recording {
    version: u32,
    text: String,
}

impl Recording {
    /// Returns `None` if there is no file at `path`.
    fn read(path: &Path) -> io::Result<Option<Self>> {
        let contents = match fs::read_to_string(path) {
            Ok(contents) => contents.replace("\r\n", "\n"),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error),
        };
        let parts = contents.strip_prefix("---\n").and_then(|rest| rest.split_once("---\n"));
        let (header, text) = parts.unwrap_or(("", &contents));
        let version = header.lines().find_map(|line| line.strip_prefix("version: ")?.parse().ok());
        Ok(Some(Self { version: version.unwrap_or(1), text: trimmed(text) }))
    }

    /// Replaces the file at `path` in one step, so that an interrupt cannot leave half a recording.
    fn write(path: &Path, script: &Path, text: &str) -> io::Result<()> {
        let source = script.file_name().unwrap_or_default();
        let temporary = path.with_extension("snap.draft");
        fs::write(&temporary, format!("---\nsource: {source:?}\nversion: {VERSION}\n---\n{text}"))?;
        fs::rename(temporary, path)
    }
}

/// Returns `text` without the white space around it, and with one final line break.
fn trimmed(text: &str) -> String {
    format!("{}\n", text.trim())
}
