//! Runs a server for `--serve`, and starts the servers of `--cluster local:N`.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use tracing_subscriber::filter::{EnvFilter, filter_fn};
use tracing_subscriber::prelude::*;

use super::Host;
use super::arguments::{Arguments, Role, Setup};
use super::failure::Failure;
use super::shell::local_options;
use crate::{Options, Security, Server};

const DEFAULT_SCHEDULER: &str = "127.0.0.1:50050";
const ANY_PORT: &str = "127.0.0.1:0";
/// A server prints this and its address when it is ready.
const READY: &str = "listening on ";
const MAX_LOCAL_EXECUTORS: usize = 64;

fn security(setup: &Setup) -> Security {
    match (setup.tls_ca.clone(), setup.tls_cert.clone(), setup.tls_key.clone()) {
        (Some(ca), Some(certificate), Some(key)) => Security::MutualTls { ca, certificate, key },
        _ if setup.trusted_network => Security::TrustedNetwork,
        _ => Security::Loopback,
    }
}

/// Adds the scheduler of `--cluster` to `options`, if that flag was given.
pub fn with_cluster(options: Options, setup: &Setup) -> Options {
    match &setup.cluster {
        Some(scheduler) => options.cluster(scheduler, security(setup)),
        None => options,
    }
}

/// Runs a scheduler or an executor until it is told to stop.
pub fn serve(role: Role, Arguments { setup, listen, until_eof, .. }: &Arguments) -> Result<(), Failure> {
    // The servers of `local:N` share the client's stderr, and so are quiet.
    log_to_stderr(if *until_eof { "off" } else { "nonesuch=info" });
    allow_many_open_files();

    let signals = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let server = match (role, &setup.cluster) {
        (Role::Scheduler, None) => Server::scheduler(listen.as_deref().unwrap_or(DEFAULT_SCHEDULER), security(setup))?,
        (Role::Executor, Some(scheduler)) => {
            Server::executor(listen.as_deref().unwrap_or(ANY_PORT), scheduler, security(setup), local_options(setup)?)?
        }
        (Role::Scheduler, Some(_)) => return Err(Failure::usage("a scheduler takes --listen, and no --cluster")),
        (Role::Executor, None) => return Err(Failure::usage("an executor needs its scheduler's address in --cluster")),
    };

    // Under `--until-eof`, a thread reads standard input and reports when it closes.
    let (sender, input_ended) = tokio::sync::oneshot::channel();
    if *until_eof {
        std::thread::spawn(move || sender.send(io::copy(&mut io::stdin(), &mut io::sink())));
    }

    // Catching the signals lets an executor remove its files before it exits.
    signals.block_on(async {
        let terminated = terminated()?;
        let _ = writeln!(io::stdout(), "{READY}{}", server.address());
        tokio::select! {
            _ = input_ended, if *until_eof => {}
            _ = tokio::signal::ctrl_c() => {}
            () = terminated => {}
        }
        Ok(())
    })
}

/// Writes the server's log to stderr, filtered by `RUST_LOG` or else by `default`.
fn log_to_stderr(default: &str) {
    let chosen = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(default));
    // The libraries for HTTP and S3 may log a request or its answer, and with it a secret.
    let is_ours = |target: &str| target.starts_with("nonesuch") || target.starts_with("ballista");
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    let _ = tracing_subscriber::registry()
        .with(lines)
        .with(chosen)
        .with(filter_fn(move |event| is_ours(event.target())))
        .try_init();
}

/// Raises the soft limit on open files to the hard one. Each scan task keeps a file open for each shard.
#[allow(unsafe_code)]
fn allow_many_open_files() {
    #[cfg(unix)]
    // SAFETY: both calls get a pointer to a valid `rlimit`, and do not keep it.
    unsafe {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}

/// Returns a future that completes on SIGTERM, or on SIGHUP unless that is ignored, as it is under `nohup`.
#[cfg(unix)]
fn terminated() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut signals = vec![signal(SignalKind::terminate())?];
    if !super::signals::is_ignored(libc::SIGHUP) {
        signals.push(signal(SignalKind::hangup())?);
    }
    Ok(async move {
        futures::future::select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
    })
}

#[cfg(not(unix))]
fn terminated() -> io::Result<impl Future<Output = ()>> {
    Ok(std::future::pending())
}

/// A scheduler and executors that run as child processes. Each stops when its standard input closes, so they end with
/// this process however it ends.
#[derive(Default)]
pub struct LocalCluster(Vec<Child>);

impl LocalCluster {
    /// Starts the servers if `setup` asks for `local:N`, and then puts the scheduler's address in `setup`.
    pub fn start(setup: &mut Setup, host: &Host) -> Result<Self, Failure> {
        let mut cluster = Self::default();
        let Some(count) = setup.cluster.as_deref().and_then(|address| address.strip_prefix("local:")) else {
            return Ok(cluster);
        };
        let Ok(count @ 1..=MAX_LOCAL_EXECUTORS) = count.parse() else {
            return Err(Failure::usage(format!("local:N takes from 1 to {MAX_LOCAL_EXECUTORS} executors")));
        };
        let scheduler = cluster.spawn(server_command(setup, host)?, &["scheduler"])?;
        for _ in 0..count {
            cluster.spawn(server_command(setup, host)?, &["executor", "--cluster", &scheduler])?;
        }
        setup.cluster = Some(scheduler);
        Ok(cluster)
    }

    /// Starts one server, waits until it is ready, and returns its address.
    fn spawn(&mut self, mut command: Command, role: &[&str]) -> Result<String, Failure> {
        let mut child = command.arg("--serve").args(role).spawn()?;
        let output = child.stdout.take();
        self.0.push(child);

        let mut line = String::new();
        if let Some(output) = output {
            BufReader::new(output).read_line(&mut line)?;
        }
        let address = line.trim_end().strip_prefix(READY).map(String::from);
        address.ok_or_else(|| Failure::usage(format!("the local {} did not start", role[0])))
    }
}

/// Returns the command that starts a local server, with every flag but `--serve`.
fn server_command(setup: &Setup, host: &Host) -> io::Result<Command> {
    let mut command = match host.command.first() {
        Some(program) => Command::new(program),
        None => Command::new(std::env::current_exe()?),
    };
    command.args(host.command.iter().skip(1)).args(["--until-eof", "--listen", ANY_PORT]);
    command.args(setup.threads.map(|threads| format!("--threads={threads}")));
    command.args(setup.memory_limit.as_ref().map(|size| format!("--memory-limit={size}")));
    for (flag, file) in [("--tls-ca", &setup.tls_ca), ("--tls-cert", &setup.tls_cert), ("--tls-key", &setup.tls_key)] {
        if let Some(file) = file {
            command.arg(flag).arg(file);
        }
    }
    command.stdin(Stdio::piped()).stdout(Stdio::piped());

    // In a process group of its own, the server does not get the Ctrl-C that is meant for a statement.
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    Ok(command)
}

impl Drop for LocalCluster {
    fn drop(&mut self) {
        // Close every input first, so that the servers stop at the same time.
        for child in &mut self.0 {
            child.stdin = None;
        }
        for child in &mut self.0 {
            let _ = child.wait();
        }
    }
}
