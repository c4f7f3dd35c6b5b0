//! `nonesuch test`: scripts against their recorded output, kept in insta's snapshot format.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use similar::TextDiff;

use super::arguments::{Setup, Test};
use super::failure::Failure;
use super::shell::Shell;

pub fn run(test: &Test) -> Result<(), Failure> {
    let mut scripts = Vec::new();
    find_scripts(&test.path, &mut scripts).map_err(|error| Failure::file(&test.path, error))?;
    if scripts.is_empty() {
        return Err(Failure::file(&test.path, "there is no .sql script here"));
    }
    let (mut out, mut failed) = (io::stdout(), 0);
    for script in &scripts {
        let (now, snapshot) = (transcript(script, test)?, script.with_extension("snap"));
        if test.print {
            write!(out, "{now}")?;
            continue;
        }
        let recorded = match fs::read_to_string(&snapshot) {
            Ok(text) => Some(body(&text.replace("\r\n", "\n"))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(Failure::file(&snapshot, error)),
        };
        let name = script.display();
        match recorded {
            Some(recorded) if recorded == now => writeln!(out, "ok       {name}")?,
            _ if test.update => {
                record(script, &snapshot, &now).map_err(|error| Failure::file(&snapshot, error))?;
                writeln!(out, "recorded {name}")?;
            }
            recorded => {
                failed += 1;
                let difference = |recorded: String| {
                    TextDiff::from_lines(&recorded, &now).unified_diff().header("recorded", "now").to_string()
                };
                write!(
                    out,
                    "FAILED   {name}\n{}",
                    recorded.map_or("nothing is recorded for it yet\n".into(), difference)
                )?;
            }
        }
    }
    if !test.print {
        writeln!(out, "{} passed, {failed} failed", scripts.len() - failed)?;
    }
    if failed == 0 {
        Ok(())
    } else {
        Err(Failure::Message("some output is not as recorded; if it is right, run again with --update".into()))
    }
}

fn find_scripts(path: &Path, scripts: &mut Vec<PathBuf>) -> io::Result<()> {
    if !fs::metadata(path)?.is_dir() {
        scripts.push(path.into());
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::path);
    for entry in entries.iter().filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b".")) {
        if entry.file_type()?.is_dir()
            || entry.path().extension().is_some_and(|extension| extension.eq_ignore_ascii_case("sql"))
        {
            find_scripts(&entry.path(), scripts)?;
        }
    }
    Ok(())
}

/// Each statement of `script` and its output, on a fresh database. One thread keeps float sums repeatable.
fn transcript(script: &Path, test: &Test) -> Result<String, Failure> {
    let script = &std::path::absolute(script)?;
    let folder = script.parent().unwrap_or(script);
    let catalog = test.catalog.clone().unwrap_or_else(|| folder.into());
    let mut shell = Shell::new(Setup { catalog: Some(catalog), threads: Some(1), ..Setup::default() }, Vec::new())?;
    shell.transcript = true;
    if let Err(failure @ (Failure::Message(_) | Failure::Interrupted)) = shell.read_file(script) {
        return Err(failure);
    }
    // Errors name files in full, and a recording must hold wherever the scripts are.
    let text = String::from_utf8_lossy(&shell.out).replace(&format!("error: {}", folder.join("").display()), "error: ");
    Ok(format!("{}\n", text.replace("\r\n", "\n").trim()))
}

/// A snapshot without its header.
fn body(snapshot: &str) -> String {
    format!(
        "{}\n",
        snapshot
            .strip_prefix("---\n")
            .and_then(|rest| rest.split_once("---\n"))
            .map_or(snapshot, |(_, body)| body)
            .trim()
    )
}

fn record(script: &Path, snapshot: &Path, transcript: &str) -> io::Result<()> {
    let draft = snapshot.with_extension("snap.draft");
    fs::write(&draft, format!("---\nsource: {:?}\n---\n{transcript}", script.file_name().unwrap_or_default()))?;
    fs::rename(draft, snapshot)
}
