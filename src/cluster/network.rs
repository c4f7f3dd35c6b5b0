//! Decides who may connect to a cluster's ports, and makes the connections to its servers.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arrow::array::{ArrayRef, StringViewArray};
use ballista_core::ConfigProducer;
use ballista_core::client::BallistaClient;
use ballista_core::extension::{BallistaConfigGrpcEndpoint, EndpointOverrideFn, SessionConfigExt};
use ballista_core::serde::protobuf::GetJobStatusParams;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::utils::{GrpcServerConfig, create_grpc_server};
use ballista_core::version::insert_version_header;
use datafusion::prelude::SessionConfig;
use tokio::net::{TcpListener, lookup_host};
use tonic::metadata::MetadataValue;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig};
use tonic::{Code, Request, Status};

use super::calls::{Census, LEASE, MAX_MESSAGE_BYTES, attached};
use crate::error::{Error, ErrorKind, Result};
use crate::physical::sharding::hashes;

/// The version of the wire format. Raise it whenever a message changes.
const PROTOCOL: u32 = 3;
const VERSION_HEADER: &str = "nonesuch-version";
/// The header in which an executor's replies have its id.
pub const EXECUTOR_HEADER: &str = "nonesuch-executor";
/// The headers of a call have its note, which may list every job of the cluster.
const MAX_HEADER_BYTES: u32 = 16 << 20;
/// This much of a shuffle may be under way on one connection.
const WINDOW_BYTES: u32 = 16 << 20;
const TIMEOUT: Duration = Duration::from_secs(4);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
const SETTINGS: [(&str, &str); 4] = [
    // LZ4 took a fifth of a job's time, and is slower than a fast network.
    ("ballista.shuffle.compression.codec", "none"),
    ("ballista.scheduler.max_partitions_per_task", "1"),
    ("ballista.shuffle.sort_based.memory_limit_per_task_bytes", "33554432"),
    ("ballista.client.io_retry_wait_time_ms", "200"),
];

/// Describes what the processes of one cluster must agree on. It includes a sample hash, since machines that hash
/// differently would send equal keys to different shards.
static VERSION: LazyLock<String> = LazyLock::new(|| {
    let probe: ArrayRef = Arc::new(StringViewArray::from(vec!["short", "long enough to be stored apart"]));
    let hash = hashes(&probe).unwrap_or_default().into_iter().fold(0, |all, hash| all ^ hash as u16);
    format!("{}/{PROTOCOL}/{hash:x}", env!("CARGO_PKG_VERSION"))
});

/// How the ports of a cluster are protected. Whoever reaches one can read and write that machine's files.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum Security {
    /// A server listens on a loopback address, and refuses any other.
    #[default]
    Loopback,
    /// A server listens anywhere, and serves anyone.
    TrustedNetwork,
    /// Both ends of every connection show a certificate from one authority. The files are PEM.
    MutualTls {
        /// The authority's certificate.
        ca: PathBuf,
        /// This process's certificate. A server's must name the address that it is reached by.
        certificate: PathBuf,
        /// Its private key.
        key: PathBuf,
    },
}

/// A [`Security`], with its files read.
#[derive(Clone)]
pub struct Network {
    is_loopback_only: bool,
    tls: Option<(Certificate, Identity)>,
}

type AddVersion = fn(Request<()>) -> std::result::Result<Request<()>, Status>;
type Connection = SchedulerGrpcClient<InterceptedService<Channel, AddVersion>>;

/// A connection to a scheduler.
#[derive(Clone)]
pub struct Scheduler {
    pub address: String,
    pub network: Network,
    pub calls: Connection,
}

/// Returns the message of `error`, followed by that of its root cause.
pub fn causes(error: &(dyn std::error::Error + 'static)) -> String {
    let own = error.downcast_ref::<Status>().map_or_else(|| error.to_string(), |status| status.message().into());
    match std::iter::successors(error.source(), |cause| cause.source()).last().map(ToString::to_string) {
        Some(root) if !own.contains(&root) => format!("{own}: {root}"),
        _ => own,
    }
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

pub fn not_started(cause: impl Display) -> Error {
    Error::new(ErrorKind::Execution, format!("the server cannot start: {cause}"))
}

impl Network {
    pub fn new(security: &Security) -> Result<Self> {
        let read = |path: &PathBuf| std::fs::read(path).map_err(|error| Error::file(path, error));
        let tls = match security {
            Security::MutualTls { ca, certificate, key } => {
                Some((Certificate::from_pem(read(ca)?), Identity::from_pem(read(certificate)?, read(key)?)))
            }
            _ => None,
        };
        Ok(Self { is_loopback_only: matches!(security, Security::Loopback), tls })
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Binds `address`, unless the security mode forbids it. Returns the address that was bound, its incoming
    /// connections, and a server with any TLS set up.
    pub async fn listen(&self, address: &str) -> Result<(SocketAddr, TcpIncoming, Server)> {
        let failed = |why: &dyn Display| invalid(format!("cannot listen on {address}: {why}"));
        let found: Vec<_> = lookup_host(address).await.map_err(|error| failed(&error))?.collect();
        if self.is_loopback_only && !found.iter().all(|address| address.ip().to_canonical().is_loopback()) {
            return Err(failed(
                &"it is not a loopback address, and whoever reaches it could read and write this machine's files. \
                  Give --tls-ca, --tls-cert and --tls-key for mutual TLS, or --trusted-network",
            ));
        }
        let mut server = create_grpc_server(&GrpcServerConfig::default()).http2_max_header_list_size(MAX_HEADER_BYTES);
        if let Some((ca, identity)) = self.tls.clone() {
            let secured = server.tls_config(ServerTlsConfig::new().client_ca_root(ca).identity(identity));
            server = secured.map_err(|error| failed(&format!("the TLS files cannot be used ({})", causes(&error))))?;
        }
        let listener = TcpListener::bind(&found[..]).await.map_err(|error| failed(&error))?;
        let bound = listener.local_addr().map_err(|error| failed(&error))?;
        Ok((bound, TcpIncoming::from(listener).with_nodelay(Some(true)), server))
    }

    /// Returns the endpoint of the server at `address`.
    pub fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let scheme = if self.has_tls() { "https" } else { "http" };
        let endpoint = match Endpoint::from_shared(format!("{scheme}://{address}")) {
            Ok(endpoint) if endpoint.uri().port().is_some() && !address.contains(['/', '@']) => endpoint,
            _ => return Err(invalid(format!("a server's address is HOST:PORT, and not '{address}'"))),
        };
        let configure = self.endpoints();
        configure(endpoint).map_err(|error| invalid(format!("the TLS files cannot be used ({})", causes(&*error))))
    }

    /// Opens a connection over which the rows of an executor can be fetched.
    pub async fn connect_to_executor(&self, host: &str, port: u16) -> ballista_core::error::Result<BallistaClient> {
        let (endpoints, window) = (Some(Arc::new(BallistaConfigGrpcEndpoint::new(self.endpoints()))), WINDOW_BYTES);
        BallistaClient::try_new(host, port, MAX_MESSAGE_BYTES, self.has_tls(), endpoints, 1, 0, window, window).await
    }

    /// Returns the function that sets the timeouts and TLS of every connection that this process makes.
    fn endpoints(&self) -> EndpointOverrideFn {
        let secured =
            |(ca, identity)| ClientTlsConfig::new().ca_certificate(ca).identity(identity).timeout(2 * TIMEOUT);
        let tls = self.tls.clone().map(secured);
        Arc::new(move |endpoint: Endpoint| {
            // Pings detect a machine that has gone away without closing its connections.
            let endpoint = endpoint
                .connect_timeout(TIMEOUT)
                .http2_keep_alive_interval(TIMEOUT)
                .keep_alive_timeout(3 * TIMEOUT)
                .http2_max_header_list_size(MAX_HEADER_BYTES);
            Ok(match tls.clone() {
                Some(tls) => endpoint.tls_config(tls)?,
                None => endpoint,
            })
        })
    }
}

/// Returns the function by which Ballista makes the configuration of each job.
pub fn config_producer() -> ConfigProducer {
    let with_setting = |config: SessionConfig, (key, value)| config.set_str(key, value);
    Arc::new(move || SETTINGS.into_iter().fold(SessionConfig::new_with_ballista(), with_setting))
}

/// Adds our version and Ballista's to an outgoing request.
fn add_version(mut request: Request<()>) -> std::result::Result<Request<()>, Status> {
    let version = MetadataValue::try_from(&*VERSION).map_err(|error| Status::internal(error.to_string()))?;
    request.metadata_mut().insert(VERSION_HEADER, version);
    insert_version_header(request.metadata_mut());
    Ok(request)
}

/// Refuses a request from a process of another version.
pub fn check_version(request: Request<()>) -> std::result::Result<Request<()>, Status> {
    match request.metadata().get(VERSION_HEADER).and_then(|version| version.to_str().ok()) {
        Some(theirs) if theirs == *VERSION => Ok(request),
        theirs => Err(Status::failed_precondition(format!(
            "it is Nonesuch {}, and its caller is {}; all must be of one version",
            *VERSION,
            theirs.unwrap_or("another program")
        ))),
    }
}

impl Scheduler {
    /// Prepares a connection to `address`, which is opened by the first call. It must be called inside a Tokio runtime.
    pub fn at(address: &str, network: Network) -> Result<Self> {
        let endpoint = network.endpoint(address)?;
        let calls = SchedulerGrpcClient::with_interceptor(endpoint.connect_lazy(), add_version as AddVersion)
            .max_encoding_message_size(MAX_MESSAGE_BYTES)
            .max_decoding_message_size(MAX_MESSAGE_BYTES);
        Ok(Self { address: address.into(), network, calls })
    }

    /// Returns an error that names this scheduler. `why` calls it "it", as in "it has no executors".
    pub fn failure(&self, why: impl Display) -> Error {
        Error::new(ErrorKind::Execution, format!("the scheduler at {}: {why}", self.address))
    }

    /// Turns the `status` of a failed call into an error that says what to check.
    pub fn refusal(&self, status: &Status) -> Error {
        match status.code() {
            Code::FailedPrecondition => self.failure(status.message()),
            _ => self.failure(format!(
                "it cannot be reached ({}). Check that it runs, and that both ends have mutual TLS or neither",
                causes(status)
            )),
        }
    }

    /// Makes a call, and repeats it if its connection fails. It gives up when the lease of a job would have run out.
    pub async fn call<T, F>(&self, call: impl Fn(Connection) -> F) -> Result<T>
    where
        F: Future<Output = std::result::Result<T, Status>>,
    {
        let mut failing_since = None;
        loop {
            let status = match call(self.calls.clone()).await {
                Ok(reply) => return Ok(reply),
                Err(status) => status,
            };
            let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
            if status.code() == Code::FailedPrecondition || failing_for > LEASE {
                return Err(self.refusal(&status));
            }
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }

    /// Fails unless the scheduler answers a first call soon, and is of this version.
    pub async fn greet(&self) -> Result<()> {
        let census = tokio::time::timeout(TIMEOUT, ask_for_census(self.calls.clone())).await;
        let census = census.map_err(|_| self.failure(format!("it gave no answer in {} s", TIMEOUT.as_secs())))?;
        census.map(drop).map_err(|status| self.refusal(&status))
    }

    pub async fn census(&self) -> Result<Census> {
        self.call(ask_for_census).await
    }
}

async fn ask_for_census(mut calls: Connection) -> std::result::Result<Census, Status> {
    attached(calls.get_job_status(GetJobStatusParams::default()).await?.metadata())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_is_refused_by_name() {
        let mut request = check_version(add_version(Request::new(())).unwrap()).unwrap();
        request.metadata_mut().insert(VERSION_HEADER, MetadataValue::from_static("9.9.9/1/0"));
        assert!(check_version(request).unwrap_err().message().contains("its caller is 9.9.9/1/0"));
        assert!(check_version(Request::new(())).unwrap_err().message().contains("another program"));
    }
}
