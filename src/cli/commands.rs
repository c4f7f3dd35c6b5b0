//! The commands that are not SQL, such as `.tables`, and their psql spellings, such as `\dt`.

use std::io::Write;

use clap::ValueEnum;
use unicode_width::UnicodeWidthStr;

use super::arguments::Setup;
use super::failure::Failure;
use super::output::{Format, escaped};
use super::shell::{Shell, open_database};
use crate::arrow::datatypes::Field;
use crate::sql_type;

/// Each command's name, its argument, and what it does.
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
const TERMINAL_HINTS: &str = r"psql's \d, \dt, \i, \timing, \? and \q work too, and so do help, exit and quit.";

/// Runs the command on `line`.
pub fn run<W: Write>(shell: &mut Shell<W>, line: &str) -> Result<(), Failure> {
    let (name, argument) = parse(line);
    match (name, argument) {
        (".help", _) => help(shell)?,
        (".tables", "") => {
            for table in tables(shell)? {
                writeln!(shell.out, "{}", escaped(&table))?;
            }
        }
        (".schema", "") => all_schemas(shell)?,
        (".schema", table) => named_schema(shell, table)?,
        (".read", path) if !path.is_empty() => shell.run_file(&shell.resolve(path))?,
        (".open", path) if !path.is_empty() => {
            let setup = Setup { catalog: Some(shell.resolve(path)), ..shell.setup.clone() };
            shell.database = open_database(&setup)?;
            shell.setup = setup;
        }
        (".format", "") => writeln!(shell.out, "{}", format!("{:?}", shell.style.format).to_lowercase())?,
        (".format", format) if let Ok(format) = Format::from_str(format, true) => shell.style.format = format,
        (".rows", "all") => shell.style.max_rows = usize::MAX,
        (".rows", rows) if let Ok(rows @ 1..) = rows.parse() => shell.style.max_rows = rows,
        (".timing", "on" | "off") => shell.timing = argument == "on",
        (".timing", "") => {
            shell.timing = !shell.timing;
            writeln!(shell.out, "timing is {}", if shell.timing { "on" } else { "off" })?;
        }
        (".semirings", "") => {
            let semirings = shell.database.semirings().into_iter();
            print_pairs(&mut shell.out, semirings.map(|(name, meaning)| (format!("{name}(w, …)"), meaning)))?;
        }
        (".quit", _) => return Err(Failure::Quit),
        _ => return Err(misuse(name)),
    }
    Ok(())
}

/// Splits a line into a command's name as [`COMMANDS`] has it, and its argument without quotes.
fn parse(line: &str) -> (&str, &str) {
    let line = line.trim().trim_end_matches(';');
    let (name, argument) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let argument = argument.trim();
    let unquoted = ['\'', '"'].into_iter().find_map(|quote| argument.strip_prefix(quote)?.strip_suffix(quote));

    let name = match name.to_ascii_lowercase().trim_end_matches('+') {
        r"\q" | r"\quit" | ".exit" | "exit" | "quit" => ".quit",
        r"\?" | r"\h" | r"\help" | "help" => ".help",
        r"\d" | r"\dt" if argument.is_empty() => ".tables",
        r"\d" | r"\dt" => ".schema",
        r"\i" => ".read",
        r"\timing" => ".timing",
        _ => name,
    };
    (name, unquoted.unwrap_or(argument))
}

/// Returns the error for a command that is unknown or has a bad argument.
fn misuse(name: &str) -> Failure {
    let distance = |known: &str| strsim::damerau_levenshtein(name, known);
    let closest = COMMANDS.iter().min_by_key(|(known, ..)| distance(known));
    Failure::Message(match closest {
        Some((known, argument, meaning)) if *known == name => format!("usage: {name} {argument}: {meaning}"),
        Some((known, ..)) if distance(known) <= name.len() / 3 => {
            format!("there is no command {name}; did you mean {known}?")
        }
        _ => format!("there is no command {name}; .help lists them"),
    })
}

fn help<W: Write>(shell: &mut Shell<W>) -> Result<(), Failure> {
    let commands = COMMANDS.iter().map(|(name, argument, meaning)| (format!("{name} {argument}"), meaning.to_string()));
    print_pairs(&mut shell.out, commands)?;
    writeln!(shell.out, "{HINTS}")?;
    if shell.style.on_terminal {
        writeln!(shell.out, "{TERMINAL_HINTS}")?;
    }
    Ok(())
}

/// Returns the names of all tables. `Database::tables` cannot fail, so SHOW TABLES is asked if the catalog can be listed.
fn tables<W>(shell: &Shell<W>) -> Result<Vec<String>, Failure> {
    match shell.database.query("SHOW TABLES", &[]) {
        Err(error) if error.kind() == crate::ErrorKind::File => Err(error.into()),
        _ => Ok(shell.database.tables()),
    }
}

/// Prints the columns of every table. A table that cannot be read shows its error, and does not stop the rest.
fn all_schemas<W: Write>(shell: &mut Shell<W>) -> Result<(), Failure> {
    for table in tables(shell)? {
        match print_schema(shell, &table) {
            Err(failure @ Failure::Message(_)) => writeln!(shell.out, "{}\n  {failure}", escaped(&table))?,
            outcome => outcome?,
        }
    }
    Ok(())
}

/// Prints the columns of each table that is called `name` in any letter case.
fn named_schema<W: Write>(shell: &mut Shell<W>, name: &str) -> Result<(), Failure> {
    let mut tables = shell.database.tables();
    tables.retain(|table| table.to_lowercase() == name.to_lowercase());
    if tables.is_empty() {
        // The database's error says why there is no such table.
        return print_schema(shell, name);
    }
    tables.iter().try_for_each(|table| print_schema(shell, table))
}

fn print_schema<W: Write>(shell: &mut Shell<W>, table: &str) -> Result<(), Failure> {
    let schema = shell.database.table_schema(table)?;
    let on_terminal = shell.style.on_terminal;
    let column = |field: &Field| {
        let type_name = if on_terminal { sql_type(field.data_type()) } else { field.data_type().to_string() };
        (escaped(field.name()).into(), escaped(&type_name).into())
    };
    writeln!(shell.out, "{}", escaped(table))?;
    print_pairs(&mut shell.out, schema.fields().iter().map(|field| column(field)))
}

/// Prints two aligned columns.
fn print_pairs(out: &mut impl Write, pairs: impl Iterator<Item = (String, String)>) -> Result<(), Failure> {
    let pairs: Vec<_> = pairs.collect();
    let width = pairs.iter().map(|(name, _)| name.width()).max().unwrap_or(0);
    for (name, text) in pairs {
        writeln!(out, "  {name}{}  {text}", " ".repeat(width - name.width()))?;
    }
    Ok(())
}
