//! The processes of a cluster: its servers, and a session that is its client.

use std::net::SocketAddr;
use std::sync::Arc;

use tempfile::TempDir;

use super::rows::wait;
use super::statement::Session;
use super::{Database, Options};
use crate::cluster::{Client, Security, start_executor, start_scheduler};
use crate::error::{Error, Result};
use crate::physical::RemoteExecutors;
use crate::settings::Settings;

/// A scheduler or an executor, which serves until it is dropped. See `docs/cluster.md`.
///
/// ```
/// use nonesuch::{Database, Options, Security, Server};
///
/// let scheduler = Server::scheduler("127.0.0.1:0", Security::Loopback)?;
/// let address = scheduler.address().to_string();
/// let _executor = Server::executor("127.0.0.1:0", &address, Security::Loopback, Options::default())?;
/// let db = Database::with_options(Options::default().cluster(address, Security::Loopback))?;
/// db.execute("SELECT count(*) FROM range(9) a, range(9) b WHERE a.value <> b.value")?;
/// # Ok::<(), nonesuch::Error>(())
/// ```
#[derive(Debug)]
pub struct Server {
    address: SocketAddr,
    /// The server runs on this database's threads.
    _database: Database,
    /// The folder in which an executor keeps shuffled rows.
    _shuffled: Option<TempDir>,
}

impl Server {
    /// Starts a scheduler that listens on `HOST:PORT`. With port 0 it takes any free port.
    pub fn scheduler(listen: &str, security: Security) -> Result<Self> {
        let (database, listen) = (Database::new()?, listen.to_string());
        let address = wait(database.run(|_| async move { start_scheduler(&listen, &security).await }))?;
        Ok(Self { address, _database: database, _shuffled: None })
    }

    /// Starts an executor that joins `scheduler`, with the threads and the memory limit of `options`.
    pub fn executor(listen: &str, scheduler: &str, security: Security, options: Options) -> Result<Self> {
        let (database, listen, scheduler) =
            (Database::with_options(options)?, listen.to_string(), scheduler.to_string());
        let shuffled = tempfile::Builder::new().prefix("nonesuch-executor-").tempdir();
        let shuffled = shuffled.map_err(|error| Error::file(&std::env::temp_dir(), error))?;
        let folder = shuffled.path().to_path_buf();
        let address = wait(database.run(|session| async move {
            start_executor(&listen, &scheduler, &security, session.state(), &folder).await
        }))?;
        Ok(Self { address, _database: database, _shuffled: Some(shuffled) })
    }

    /// Returns the address that the server listens on.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Session {
    /// Connects to the cluster of `scheduler`, so that its executors run the blocks of this session.
    pub(super) async fn join(&self, scheduler: &str, security: &Security) -> Result<()> {
        let client = Client::connect(scheduler, security, Arc::clone(&self.catalog)).await?;
        let shared = self.context.state_ref();
        let mut state = shared.write();
        state.config_mut().set_extension(Arc::new(RemoteExecutors(Box::new(client))));
        if let Some(settings) = state.config_mut().options_mut().extensions.get_mut::<Settings>() {
            settings.cluster = Some(scheduler.into());
        }
        Ok(())
    }
}
