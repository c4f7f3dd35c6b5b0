//! The command line's flags. The doc comments here are the text of `--help`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};

use super::output::Format;

const CLUSTER: &str = "Cluster (in a build with --features cluster)";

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
    /// Be a cluster's scheduler, or an executor for the one at --cluster
    #[arg(long, value_enum, value_name = "ROLE", help_heading = CLUSTER, conflicts_with_all = ["catalog", "sql", "file"])]
    pub serve: Option<Role>,
    /// Where to serve [default: 127.0.0.1:50050 for a scheduler, any free loopback port for an executor]
    #[arg(long, value_name = "HOST:PORT", help_heading = CLUSTER, requires = "serve")]
    pub listen: Option<String>,
    /// Stop serving when standard input ends, as it does when the parent process is gone
    #[arg(long, hide = true, requires = "serve")]
    pub until_eof: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Role {
    Scheduler,
    Executor,
}

/// The flags that say how to open a database.
#[derive(Args, Clone, Default)]
pub struct Setup {
    /// A folder whose CSV, TSV, Parquet, JSON, Arrow and Excel files are tables, or one such file
    #[arg(value_name = "CATALOG_DIR")]
    pub catalog: Option<PathBuf>,
    /// Threads to run queries on [default: one for each core]
    #[arg(long, value_name = "N")]
    pub threads: Option<usize>,
    /// Memory that queries may use, such as 600MB or 2GiB [default: two thirds of the machine's]
    #[arg(long, value_name = "SIZE")]
    pub memory_limit: Option<String>,
    /// Run on the cluster whose scheduler is at HOST:PORT, or with local:N on N executors that are started here
    #[arg(long, value_name = "ADDRESS", help_heading = CLUSTER)]
    pub cluster: Option<String>,
    /// The certificate of the authority for mutual TLS
    #[arg(long, value_name = "PEM", help_heading = CLUSTER, requires_all = ["tls_cert", "tls_key"])]
    pub tls_ca: Option<PathBuf>,
    /// This process's certificate
    #[arg(long, value_name = "PEM", help_heading = CLUSTER, requires = "tls_ca")]
    pub tls_cert: Option<PathBuf>,
    /// This process's private key
    #[arg(long, value_name = "PEM", help_heading = CLUSTER, requires = "tls_ca")]
    pub tls_key: Option<PathBuf>,
    /// Serve beyond loopback without TLS: whoever reaches the port can read and write this machine's files
    #[arg(long, help_heading = CLUSTER, conflicts_with = "tls_ca")]
    pub trusted_network: bool,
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

/// The SQL of one `-c`, or the file of one `-f`.
pub enum Source {
    Text(String),
    File(PathBuf),
}

impl Arguments {
    /// Parses `arguments`. Also returns each `-c` and `-f`, in the order in which they were given.
    pub fn read(arguments: Vec<OsString>) -> Result<(Self, Vec<Source>), clap::Error> {
        let matches = Self::command().try_get_matches_from(std::iter::once("nonesuch".into()).chain(arguments))?;
        let arguments = Self::from_arg_matches(&matches)?;

        let positions = |id| matches.indices_of(id).into_iter().flatten();
        let texts = positions("sql").zip(arguments.sql.iter().cloned().map(Source::Text));
        let files = positions("file").zip(arguments.file.iter().cloned().map(Source::File));
        let mut sources: Vec<_> = texts.chain(files).collect();
        sources.sort_by_key(|(position, _)| *position);
        Ok((arguments, sources.into_iter().map(|(_, source)| source).collect()))
    }
}
