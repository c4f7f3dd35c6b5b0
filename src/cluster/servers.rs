//! Starts Ballista's scheduler and executor. They are built from their parts, so that every port can have mutual TLS.
//!
//! Executors pull their work, so each process has one port: the scheduler's for calls, an executor's for its rows.

use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use arrow_flight::flight_service_server::FlightServiceServer;
use ballista_core::config::TaskSchedulingPolicy;
use ballista_core::extension::SessionConfigExt;
use ballista_core::ids::new_instance_id;
use ballista_core::registry::BallistaFunctionRegistry;
use ballista_core::serde::protobuf::scheduler_grpc_server::SchedulerGrpcServer;
use ballista_core::serde::protobuf::{ExecutorRegistration, PollWorkParams};
use ballista_core::serde::scheduler::{ExecutorOperatingSystemSpecification, ExecutorSpecification};
use ballista_core::serde::{BallistaCodec, BallistaLogicalExtensionCodec};
use ballista_core::{BALLISTA_PROTOCOL_VERSION, ConfigProducer};
use ballista_executor::execution_loop::poll_loop;
use ballista_executor::executor::Executor;
use ballista_executor::flight_service::BallistaFlightService;
use ballista_executor::health::ExecutorHealth;
use ballista_executor::metrics::LoggingMetricsCollector;
use ballista_scheduler::cluster::BallistaCluster;
use ballista_scheduler::config::SchedulerConfig;
use ballista_scheduler::scheduler_process::create_scheduler;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionConfig;
use datafusion_proto::protobuf::{LogicalPlanNode, PhysicalPlanNode};
use tokio::net::TcpListener;
use tonic::codegen::http::Response;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tower::util::MapResponseLayer;

use super::network::{EXECUTORS_HEADER, MAX_MESSAGE_BYTES, Network, Scheduler, Security, check_version};
use super::operator::Codec;
use super::worker::Worker;
use crate::catalog::Catalog;
use crate::error::{Error, ErrorKind, Result};

/// An executor that is silent for this long is taken to be lost. A busy one calls every five seconds.
const EXECUTOR_TIMEOUT_SECONDS: u64 = 12;
/// How long an executor waits for a scheduler that is started with it.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(3);
const SETTINGS: [(&str, &str); 4] = [
    // LZ4 took a fifth of a job's time, and is slower than a fast network.
    ("ballista.shuffle.compression.codec", "none"),
    ("ballista.scheduler.max_partitions_per_task", "1"),
    ("ballista.shuffle.sort_based.memory_limit_per_task_bytes", "33554432"),
    ("ballista.client.io_retry_wait_time_ms", "200"),
];

/// Returns the function by which Ballista makes the configuration of each job.
fn config_producer(network: Network) -> ConfigProducer {
    Arc::new(move || {
        let config = SessionConfig::new_with_ballista()
            .with_ballista_grpc_client_max_message_size(MAX_MESSAGE_BYTES)
            .with_ballista_use_tls(network.has_tls())
            .with_ballista_override_create_grpc_client_endpoint(network.endpoints());
        SETTINGS.into_iter().fold(config, |config, (key, value)| config.set_str(key, value))
    })
}

fn not_started(cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Execution, format!("the server cannot start: {cause}"))
}

/// Returns the address of `listener`, and the stream of its incoming connections.
fn connections(listener: TcpListener) -> Result<(SocketAddr, TcpIncoming)> {
    Ok((listener.local_addr().map_err(not_started)?, TcpIncoming::from(listener).with_nodelay(Some(true))))
}

/// Starts a scheduler, and returns its address. It serves for as long as the current runtime lives.
pub async fn start_scheduler(listen: &str, security: &Security) -> Result<SocketAddr> {
    let network = Network::new(security)?;
    let (listener, server) = network.listen(listen).await?;

    // Create Ballista's scheduler, with our codec for the plans of jobs.
    let config = SchedulerConfig {
        scheduling_policy: TaskSchedulingPolicy::PullStaged,
        executor_timeout_seconds: EXECUTOR_TIMEOUT_SECONDS,
        expire_dead_executor_interval_seconds: 1,
        finished_job_data_clean_up_interval_seconds: 3600,
        finished_job_state_clean_up_interval_seconds: 60,
        override_config_producer: Some(config_producer(network)),
        override_physical_codec: Some(Arc::new(Codec::default())),
        ..SchedulerConfig::default()
    };
    let cluster = BallistaCluster::new_from_config(&config).await.map_err(not_started)?;
    let members = cluster.cluster_state();
    let scheduler = create_scheduler::<LogicalPlanNode, PhysicalPlanNode>(cluster, Arc::new(config)).await;
    let calls = SchedulerGrpcServer::new(scheduler.map_err(not_started)?)
        .max_encoding_message_size(MAX_MESSAGE_BYTES)
        .max_decoding_message_size(MAX_MESSAGE_BYTES);

    // Every answer tells the client how many executors there are.
    let counted = MapResponseLayer::new(move |mut answer: Response<tonic::body::Body>| {
        answer.headers_mut().insert(EXECUTORS_HEADER, members.executor_heartbeats().len().into());
        answer
    });
    let (address, incoming) = connections(listener)?;
    tokio::spawn(
        server.layer(counted).add_service(InterceptedService::new(calls, check_version)).serve_with_incoming(incoming),
    );
    Ok(address)
}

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
    let (listener, mut server) = network.listen(listen).await?;
    let (address, incoming) = connections(listener)?;

    // Wait for the scheduler, which may still be starting.
    let mut scheduler = Scheduler::at(scheduler, network.clone())?;
    let deadline = tokio::time::Instant::now() + STARTUP_TIMEOUT;
    while let Err(error) = scheduler.executors().await {
        if tokio::time::Instant::now() > deadline {
            return Err(error);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }

    // Serve shuffled rows, and register with the scheduler.
    let (threads, folder) = (state.config().target_partitions(), folder.to_string_lossy().into_owned());
    let registration = ExecutorRegistration {
        id: new_instance_id(),
        host: Some(own_host(listen, address, &scheduler.address).map_err(not_started)?),
        port: address.port().into(),
        grpc_port: 0,
        specification: Some(ExecutorSpecification::default().with_vcores(threads as u32).into()),
        os_info: Some(ExecutorOperatingSystemSpecification::default().into()),
        ballista_protocol_version: BALLISTA_PROTOCOL_VERSION,
    };
    let rows = FlightServiceServer::new(BallistaFlightService::new(folder.clone()))
        .max_encoding_message_size(MAX_MESSAGE_BYTES)
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    tokio::spawn(server.add_service(rows).serve_with_incoming(incoming));
    let joined =
        scheduler.calls.poll_work(PollWorkParams { metadata: Some(registration.clone()), ..Default::default() }).await;
    joined.map_err(|status| scheduler.refusal(status))?;

    // Poll the scheduler for tasks.
    let environment = Arc::clone(state.runtime_env());
    let executor = Executor::with_default_execution_engine(
        registration,
        &folder,
        Arc::new(move |_| Ok(Arc::clone(&environment))),
        config_producer(network),
        Arc::new(BallistaFunctionRegistry::default()),
        Arc::new(LoggingMetricsCollector::default()),
        threads,
    );
    let worker = Worker { state, catalog: Arc::new(Catalog::open(None)?), opening: Default::default() };
    let (calls, codec) = (scheduler.calls.clone(), Codec(Some(Arc::new((worker, scheduler)))));
    let codec: BallistaCodec = BallistaCodec::new(Arc::new(BallistaLogicalExtensionCodec::default()), Arc::new(codec));
    tokio::spawn(poll_loop(calls, Arc::new(executor), codec, None, None, ExecutorHealth::new()));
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
