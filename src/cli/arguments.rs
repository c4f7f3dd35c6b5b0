//! The flags.

use std::path::PathBuf;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::output::Format;

/// A SQL engine for questions about what is missing.
///
/// Without -c or -f it is a REPL, or reads piped SQL.
#[derive(Parser)]
#[command(name = "nonesuch", version, args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,
    #[command(flatten)]
    pub setup: Setup,
    /// Run SQL; -c and -f may be repeated, and run in order
    #[arg(short = 'c', long = "command", value_name = "SQL", allow_hyphen_values = true)]
    sql: Vec<String>,
    /// Run the SQL in a file
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// How to print rows
    #[arg(long, value_enum, default_value_t = Format::Table)]
    pub format: Format,
    /// Print each statement's time on stderr
    #[arg(long)]
    pub timing: bool,
}

/// What it takes to open a database.
#[derive(Args, Clone, Default)]
pub struct Setup {
    /// A folder whose CSV, TSV, Parquet, JSON Lines and Arrow files are tables, or one such file
    #[arg(value_name = "CATALOG_DIR")]
    pub catalog: Option<PathBuf>,
    /// Threads to run queries on [default: one for each core]
    #[arg(long, value_name = "N")]
    pub threads: Option<usize>,
    /// Memory that queries may use, such as 600MB or 2GiB [default: two thirds of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory_limit: Option<String>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run SQL scripts and compare their output with what was recorded
    Test(Test),
}

#[derive(Args)]
pub struct Test {
    /// A folder of .sql scripts, or one script; each has its output in a .snap file beside it
    #[arg(value_name = "DIR")]
    pub path: PathBuf,
    /// Record the output as it is now
    #[arg(long)]
    pub update: bool,
    /// Print the output, and compare nothing
    #[arg(long, conflicts_with = "update")]
    pub print: bool,
    /// The tables that each script starts with [default: the files beside it]
    #[arg(long, value_name = "CATALOG_DIR")]
    pub catalog: Option<PathBuf>,
}

pub enum Source {
    Text(String),
    File(PathBuf),
}

/// Keeps out whatever could be more than a size when the setting is made from it.
fn size(text: &str) -> Result<String, &'static str> {
    text.chars()
        .all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | ' '))
        .then(|| text.into())
        .ok_or("not a size such as 600MB or 2GiB")
}

impl Arguments {
    /// The arguments, and each -c and -f in the order given.
    pub fn read() -> Result<(Self, Vec<Source>), clap::Error> {
        let matches = Self::command().try_get_matches()?;
        let arguments = Self::from_arg_matches(&matches)?;
        let places = |id| matches.indices_of(id).into_iter().flatten();
        let texts = places("sql").zip(arguments.sql.iter().cloned().map(Source::Text));
        let mut sources: Vec<_> =
            texts.chain(places("file").zip(arguments.file.iter().cloned().map(Source::File))).collect();
        sources.sort_by_key(|(place, _)| *place);
        Ok((arguments, sources.into_iter().map(|(_, source)| source).collect()))
    }
}
