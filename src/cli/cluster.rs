//! `--serve`, and the processes behind `--cluster local:N`.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use nonesuch::{Options, Security, Server};

use super::arguments::{Arguments, Role, Setup};
use super::failure::Failure;
use super::shell::options;

const USUAL_SCHEDULER: &str = "127.0.0.1:50050";
const ANY_PORT: &str = "127.0.0.1:0";
const READY: &str = "listening on ";
const MOST_LOCAL_EXECUTORS: usize = 64;

fn security(setup: &Setup) -> Security {
    match (setup.tls_ca.clone(), setup.tls_cert.clone(), setup.tls_key.clone()) {
        (Some(ca), Some(certificate), Some(key)) => Security::MutualTls { ca, certificate, key },
        _ if setup.trusted_network => Security::TrustedNetwork,
        _ => Security::Loopback,
    }
}

pub fn with_cluster(options: Options, setup: &Setup) -> Options {
    setup.cluster.iter().fold(options, |options, scheduler| options.cluster(scheduler, security(setup)))
}

pub fn serve(role: Role, Arguments { setup, listen, until_eof, .. }: &Arguments) -> Result<(), Failure> {
    let signals = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let server = match (role, &setup.cluster) {
        (Role::Scheduler, None) => Server::scheduler(listen.as_deref().unwrap_or(USUAL_SCHEDULER), security(setup))?,
        (Role::Executor, Some(scheduler)) => {
            Server::executor(listen.as_deref().unwrap_or(ANY_PORT), scheduler, security(setup), options(setup)?)?
        }
        (Role::Scheduler, Some(_)) => return Err(Failure::usage("a scheduler takes --listen, and no --cluster")),
        (Role::Executor, None) => return Err(Failure::usage("an executor needs its scheduler's address in --cluster")),
    };
    let (sender, input_ended) = tokio::sync::oneshot::channel();
    if *until_eof {
        std::thread::spawn(move || sender.send(io::copy(&mut io::stdin(), &mut io::sink())));
    }
    // Waiting, and not being killed, lets an executor remove its files.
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

#[cfg(unix)]
fn terminated() -> io::Result<impl Future<Output = ()>> {
    let mut signal = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    Ok(async move { signal.recv().await.unwrap_or_default() })
}

#[cfg(not(unix))]
fn terminated() -> io::Result<impl Future<Output = ()>> {
    Ok(std::future::pending())
}

/// A scheduler and executors, which end with this process however it ends.
#[derive(Default)]
pub struct Local(Vec<Child>);

impl Local {
    /// Starts them if `setup` asks for that, and points it at the scheduler.
    pub fn start(setup: &mut Setup) -> Result<Self, Failure> {
        let mut this = Self::default();
        let Some(count) = setup.cluster.as_deref().and_then(|address| address.strip_prefix("local:")) else {
            return Ok(this);
        };
        let count = count.parse().ok().filter(|count| (1..=MOST_LOCAL_EXECUTORS).contains(count));
        let count =
            count.ok_or_else(|| Failure::usage(format!("local:N takes from 1 to {MOST_LOCAL_EXECUTORS} executors")))?;
        let scheduler = this.add(setup, &["scheduler"])?;
        for _ in 0..count {
            this.add(setup, &["executor", "--cluster", &scheduler])?;
        }
        setup.cluster = Some(scheduler);
        Ok(this)
    }

    /// Gives the server's address, once it is ready.
    fn add(&mut self, setup: &Setup, role: &[&str]) -> Result<String, Failure> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["--until-eof", "--listen", ANY_PORT, "--serve"]).args(role);
        command.args(setup.threads.map(|threads| format!("--threads={threads}")));
        command.args(setup.memory_limit.as_ref().map(|size| format!("--memory-limit={size}")));
        for (flag, file) in
            [("--tls-ca", &setup.tls_ca), ("--tls-cert", &setup.tls_cert), ("--tls-key", &setup.tls_key)]
        {
            command.args(file.iter().flat_map(|file| [flag.as_ref(), file.as_os_str()]));
        }
        // Ctrl-C is for the statement, and not for the servers.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let (mut child, mut line) = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?, String::new());
        let output = child.stdout.take();
        self.0.push(child);
        output.map(|output| BufReader::new(output).read_line(&mut line)).transpose()?;
        let address = line.trim_end().strip_prefix(READY).map(String::from);
        address.ok_or_else(|| Failure::usage(format!("the local {} did not start", role[0])))
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        self.0.iter_mut().for_each(|child| child.stdin = None);
        self.0.iter_mut().for_each(|child| _ = child.wait());
    }
}
