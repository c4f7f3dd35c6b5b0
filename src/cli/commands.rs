//! The dot commands.

use std::io::Write;

use clap::ValueEnum;
use unicode_width::UnicodeWidthStr;

use super::arguments::Setup;
use super::failure::Failure;
use super::output::{Format, escaped};
use super::shell::{Shell, open};

/// Each command, its argument, and what it does.
pub const COMMANDS: [(&str, &str, &str); 10] = [
    (".help", "", "show this list"),
    (".tables", "", "list the tables and views"),
    (".schema", "[TABLE]", "show the columns of one table, or of all"),
    (".read", "FILE", "run a script"),
    (".open", "DIR", "start afresh on another catalog"),
    (".format", "[FORMAT]", "print rows as table, csv, json, spreadsheet or none"),
    (".rows", "N|all", "how many rows a table on the screen shows"),
    (".timing", "[on|off]", "print each statement's time"),
    (".semirings", "", "list the semirings that SQL can call"),
    (".quit", "", "leave; so does Ctrl-D"),
];

const HINTS: &str = "
End a statement with a semicolon. Tab completes, Ctrl-R searches the history, Ctrl-C stops a query.
EXPLAIN shows whether a query runs in linear time; EXPLAIN FORMAT GRAPHVIZ gives its hypergraph.";

pub fn run<W: Write>(shell: &mut Shell<W>, line: &str) -> Result<(), Failure> {
    let line = line.trim().trim_end_matches(';');
    let (name, argument) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let argument = argument.trim();
    let argument =
        ['\'', '"'].into_iter().find_map(|quote| argument.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(argument);
    match (name, argument) {
        (".help", _) => {
            listing(
                &mut shell.out,
                COMMANDS.iter().map(|(name, argument, meaning)| (format!("{name} {argument}"), meaning.to_string())),
            )?;
            writeln!(shell.out, "{HINTS}")?;
        }
        (".tables", "") => {
            shell.database.tables().iter().try_for_each(|table| writeln!(shell.out, "{}", escaped(table)))?
        }
        (".schema", table) => schema(shell, table)?,
        (".read", path) if !path.is_empty() => shell.read_file(&shell.resolve(path))?,
        (".open", path) if !path.is_empty() => {
            let setup = Setup { catalog: Some(shell.resolve(path)), ..shell.setup.clone() };
            (shell.database, shell.setup) = (open(&setup)?, setup);
        }
        (".format", "") => writeln!(shell.out, "{}", format!("{:?}", shell.style.format).to_lowercase())?,
        (".format", format) if let Ok(format) = Format::from_str(format, true) => shell.style.format = format,
        (".rows", "all") => shell.style.most_rows = usize::MAX,
        (".rows", rows) if let Ok(rows @ 1..) = rows.parse() => shell.style.most_rows = rows,
        (".timing", "on" | "off") => shell.timing = argument == "on",
        (".timing", "") => {
            shell.timing = !shell.timing;
            writeln!(shell.out, "timing is {}", if shell.timing { "on" } else { "off" })?;
        }
        (".semirings", "") => listing(
            &mut shell.out,
            shell.database.semirings().into_iter().map(|(name, meaning)| (format!("{name}(w, …)"), meaning)),
        )?,
        (".quit" | ".exit", _) => return Err(Failure::Quit),
        _ => {
            let nearest = COMMANDS
                .iter()
                .min_by_key(|(known, ..)| strsim::damerau_levenshtein(name, known))
                .filter(|(known, ..)| strsim::damerau_levenshtein(name, known) < 3);
            return Err(Failure::Message(match nearest {
                Some((known, argument, meaning)) if *known == name => format!("usage: {name} {argument}: {meaning}"),
                Some((known, ..)) => format!("there is no command {name}; did you mean {known}?"),
                None => format!("there is no command {name}; .help lists them"),
            }));
        }
    }
    Ok(())
}

fn listing(out: &mut impl Write, rows: impl Iterator<Item = (String, String)>) -> Result<(), Failure> {
    let rows: Vec<_> = rows.collect();
    let width = rows.iter().map(|(name, _)| name.width()).max().unwrap_or(0);
    Ok(rows
        .iter()
        .try_for_each(|(name, text)| writeln!(out, "  {name}{}  {text}", " ".repeat(width - name.width())))?)
}

fn schema<W: Write>(shell: &mut Shell<W>, wanted: &str) -> Result<(), Failure> {
    let mut tables = shell.database.tables();
    tables.retain(|table| wanted.is_empty() || table.to_lowercase() == wanted.to_lowercase());
    if tables.is_empty() && !wanted.is_empty() {
        tables.push(wanted.into());
    }
    for table in tables {
        match shell.database.table_schema(&table) {
            Ok(schema) => {
                writeln!(shell.out, "{}", escaped(&table))?;
                listing(
                    &mut shell.out,
                    schema
                        .fields()
                        .iter()
                        .map(|field| (escaped(field.name()).into(), escaped(&field.data_type().to_string()).into())),
                )?;
            }
            Err(error) if wanted.is_empty() => writeln!(shell.out, "{}\n  {}", escaped(&table), Failure::from(error))?,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
