//! Keeps one connection to each other executor. Ballista would open one for each pair of a scan task and a shard, and
//! does not export its own pool.

use std::collections::HashMap;
use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::client::BallistaClient;
use ballista_core::client_pool::{BallistaClientPool, PooledClient};
use ballista_core::error::Result;
use ballista_core::extension::BallistaConfigGrpcEndpoint;
use ballista_core::utils::GrpcClientConfig;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::cluster::network::Network;

/// A connection that has not been used for this long is replaced.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Peers {
    network: Network,
    /// The connection to each host and port, and when it was last used. A broken one reopens by itself.
    connections: Mutex<HashMap<(String, u16), (BallistaClient, Instant)>>,
}

impl Peers {
    pub fn new(network: Network) -> Self {
        Self { network, connections: Mutex::default() }
    }

    async fn connection(&self, host: &str, port: u16) -> Result<PooledClient> {
        let known = {
            let mut connections = self.connections.lock();
            connections.retain(|_, (_, used)| used.elapsed() < IDLE_TIMEOUT);
            connections.get(&(host.into(), port)).map(|(client, _)| client.clone())
        };
        let client = match known {
            Some(client) => client,
            None => self.network.connect_to_executor(host, port).await?,
        };
        self.connections.lock().insert((host.into(), port), (client.clone(), Instant::now()));
        Ok(PooledClient::new(client, Box::new(drop)))
    }
}

impl fmt::Debug for Peers {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Peers")
    }
}

impl BallistaClientPool for Peers {
    fn acquire<'this, 'host, 'config, 'future>(
        &'this self,
        host: &'host str,
        port: u16,
        _: &'config GrpcClientConfig,
        _: Option<Arc<BallistaConfigGrpcEndpoint>>,
    ) -> BoxFuture<'future, Result<PooledClient>>
    where
        'this: 'future,
        'host: 'future,
        'config: 'future,
        Self: 'future,
    {
        Box::pin(self.connection(host, port))
    }

    /// Does nothing, since `acquire` drops the idle connections.
    fn evict_idle<'this, 'future>(&'this self) -> BoxFuture<'future, ()>
    where
        'this: 'future,
        Self: 'future,
    {
        Box::pin(ready(()))
    }
}
