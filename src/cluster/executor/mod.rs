//! The executor. It is built from the parts of Ballista's, so that its port can have mutual TLS.
//!
//! | Module | Job |
//! |---|---|
//! | `relay` | carries the polls of Ballista's executor to the scheduler, and loses none |
//! | `folder` | checks that files can be written, and removes those of jobs that have ended |
//! | `peers` | the connections to other executors |

mod folder;
mod peers;
mod relay;

use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_flight::flight_service_server::FlightServiceServer;
use ballista_core::BALLISTA_PROTOCOL_VERSION;
use ballista_core::ids::new_instance_id;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{ExecutorRegistration, PollWorkParams};
use ballista_core::serde::scheduler::{ExecutorOperatingSystemSpecification, ExecutorSpecification};
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use ballista_executor::execution_engine::DefaultExecutionEngine;
use ballista_executor::execution_loop::poll_loop;
use ballista_executor::executor::Executor;
use ballista_executor::flight_service::BallistaFlightService;
use ballista_executor::health::ExecutorHealth;
use ballista_executor::metrics::LoggingMetricsCollector;
use datafusion::execution::SessionState;
use tokio::sync::{Semaphore, watch};
use tonic::codegen::http::{HeaderValue, Response};
use tower::util::MapResponseLayer;
use tracing::info;

use self::folder::Folder;
use self::peers::Peers;
use self::relay::{Relay, SPARE_SLOTS};
use super::calls::{MAX_MESSAGE_BYTES, Wanted, service};
use super::network::{EXECUTOR_HEADER, Network, Scheduler, Security, config_producer, not_started};
use super::operator::Codec;
use super::worker::Worker;
use crate::catalog::Catalog;
use crate::error::Result;

/// How long an executor waits for a scheduler that is started with it.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(3);

/// Starts an executor with the threads and the memory of `state`, and returns its address. It serves for as long as the
/// current runtime lives, and keeps shuffled rows in `folder`.
pub async fn start_executor(
    listen: &str,
    scheduler: &str,
    security: &Security,
    state: SessionState,
    folder: &Path,
) -> Result<SocketAddr> {
    let network = Network::new(security)?;
    let (address, incoming, listener) = network.listen(listen).await?;

    // Wait for the scheduler, which may still be starting.
    let (scheduler, start) = (Scheduler::at(scheduler, network.clone())?, Instant::now());
    while let Err(error) = scheduler.greet().await {
        if start.elapsed() > STARTUP_TIMEOUT {
            return Err(error);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }

    // Serve shuffled rows. Each reply has the executor's id, by which the scheduler knows that it has reached this one.
    let (id, work_dir) = (new_instance_id(), folder.to_string_lossy().into_owned());
    let signature = HeaderValue::try_from(&id).map_err(not_started)?;
    let signed = MapResponseLayer::new(move |mut reply: Response<tonic::body::Body>| {
        reply.headers_mut().insert(EXECUTOR_HEADER, signature.clone());
        reply
    });
    let rows = FlightServiceServer::new(BallistaFlightService::new(work_dir.clone()))
        .max_encoding_message_size(MAX_MESSAGE_BYTES)
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    tokio::spawn(listener.layer(signed).add_service(rows).serve_with_incoming(incoming));

    // Join the cluster by a first poll, which asks for no task.
    let threads = state.config().target_partitions();
    let host = own_host(listen, address, &scheduler.address).map_err(not_started)?;
    let registration = ExecutorRegistration {
        id,
        host: Some(host.clone()),
        port: address.port().into(),
        grpc_port: 0,
        specification: Some(ExecutorSpecification::default().with_vcores(threads as u32).into()),
        os_info: Some(ExecutorOperatingSystemSpecification::default().into()),
        ballista_protocol_version: BALLISTA_PROTOCOL_VERSION,
    };
    let (publisher, wanted) = watch::channel(Wanted::default());
    let relay = Relay::new(scheduler.clone(), Folder::start(folder, wanted.clone()), publisher);
    relay.join(PollWorkParams { metadata: Some(registration.clone()), ..Default::default() }).await?;
    info!(threads, "this executor has joined the scheduler at {}", scheduler.address);

    // Poll for tasks.
    let environment = Arc::clone(state.runtime_env());
    let executor = Executor::new(
        registration,
        &work_dir,
        Arc::new(move |_| Ok(Arc::clone(&environment))),
        config_producer(),
        Arc::new(BallistaFunctionRegistry::default()),
        Arc::new(LoggingMetricsCollector::default()),
        threads,
        Arc::new(DefaultExecutionEngine::with_client_pool(Arc::new(Peers::new(network)))),
    );
    let (name, catalog) = (format!("{host}:{}", address.port()), Arc::new(Catalog::open(None)?));
    let worker = Worker { address: name, wanted, state, catalog, opening: Default::default() };
    let codec: BallistaCodec =
        BallistaCodec::new(Arc::new(BallistaLogicalExtensionCodec::default()), Arc::new(Codec(Some(Arc::new(worker)))));
    let calls = SchedulerGrpcClient::new(service(Arc::new(relay)))
        .max_encoding_message_size(MAX_MESSAGE_BYTES)
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    let slots = Arc::new(Semaphore::new(threads + SPARE_SLOTS as usize));
    tokio::spawn(poll_loop(calls, Arc::new(executor), codec, None, Some(slots), ExecutorHealth::new()));
    Ok(address)
}

/// Returns the host by which other machines reach this server, which is the host in `listen`. If that is a wildcard
/// such as `0.0.0.0`, it returns the address of the interface that leads to the `scheduler`.
fn own_host(listen: &str, bound: SocketAddr, scheduler: &str) -> std::io::Result<String> {
    let host = |address: &str| address.rsplit_once(':').map_or(address, |(host, _)| host).to_string();
    if !bound.ip().is_unspecified() {
        return Ok(host(listen));
    }

    // Connecting a UDP socket sends nothing, and only picks the route.
    let probe = UdpSocket::bind((bound.ip(), 0))?;
    probe.connect(scheduler)?;
    Ok(host(&probe.local_addr()?.to_string()))
}
