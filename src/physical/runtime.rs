//! Connects the engine to DataFusion's threads, memory pool and errors.

use std::any::Any;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::prelude::SessionConfig;
use datafusion_common::{DataFusionError, Result, internal_datafusion_err, resources_datafusion_err};
use futures::channel::oneshot;
use futures::future::{OptionFuture, try_join_all};
use nonesuch_engine::{self as engine, Budget, ExecContext};
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// Enumeration recurses through one stage for each variable, so the threads need large stacks.
const STACK_BYTES: usize = 64 << 20;

/// Whether `error` says that memory ran out, or that a table has too many rows to number.
pub fn is_exhausted(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
}

/// Returns the size of the memory pool in bytes, or `usize::MAX` if it has no limit.
pub fn memory_limit(context: &TaskContext) -> usize {
    if let MemoryLimit::Finite(bytes) = context.memory_pool().memory_limit() { bytes } else { usize::MAX }
}

/// Returns a copy of `context` with another configuration.
pub fn with_config(context: &TaskContext, config: SessionConfig) -> Arc<TaskContext> {
    with_environment(context, config, context.runtime_env())
}

/// Returns a copy of `context` with another configuration and another runtime environment.
pub fn with_environment(
    context: &TaskContext,
    config: SessionConfig,
    environment: Arc<RuntimeEnv>,
) -> Arc<TaskContext> {
    Arc::new(TaskContext::new(
        context.task_id(),
        context.session_id(),
        config,
        context.scalar_functions().clone(),
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        environment,
    ))
}

/// The engine's memory budget, as a reservation in DataFusion's pool.
struct Reserved {
    memory: MemoryReservation,
    /// Dropping it tells [`Job::abandon`] that all the memory has been given back.
    _signal: oneshot::Sender<()>,
}

impl Budget for Reserved {
    fn grow(&self, bytes: usize) -> engine::Result<()> {
        Ok(self.memory.try_grow(bytes)?)
    }

    fn shrink(&self, bytes: usize) {
        self.memory.shrink(bytes);
    }
}

/// A session's lock on its tables. Planning holds it for reading, so that it sees all of a change or none.
pub struct CatalogLock(pub Arc<tokio::sync::RwLock<()>>);

impl CatalogLock {
    /// Runs `planning` under the lock of the session of `state`, if that has one.
    pub async fn during<T>(state: &SessionState, planning: impl Future<Output = T>) -> T {
        let lock = state.config().get_extension::<Self>();
        let _shared = OptionFuture::from(lock.as_ref().map(|lock| lock.0.read())).await;
        planning.await
    }
}

/// Returns a copy of `session`, for an operator that plans as it runs.
pub fn state_of(session: &dyn Session) -> Result<SessionState> {
    let state = session.as_any().downcast_ref::<SessionState>();
    state.cloned().ok_or_else(|| internal_datafusion_err!("a query is planned without its session"))
}

/// The partitions of one input.
pub type Streams = Vec<SendableRecordBatchStream>;

/// Waits for `task`, and passes on its panic if it has one.
pub async fn joined<T: 'static>(task: SpawnedTask<Result<T>>) -> Result<T> {
    task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

/// Runs `consume` on each of `streams`, as a task of its own.
pub async fn scan<T: Send + 'static, F: Future<Output = Result<Vec<T>>> + Send + 'static>(
    streams: Streams,
    consume: impl Fn(SendableRecordBatchStream) -> F,
) -> Result<Vec<T>> {
    let tasks: Vec<_> =
        streams.into_iter().map(|stream| joined(SpawnedTask::spawn(consume(make_cooperative(stream))))).collect();
    Ok(try_join_all(tasks).await?.into_iter().flatten().collect())
}

/// Returns the text that a panic was raised with.
pub fn panic_message(panic: &(dyn Any + Send)) -> &str {
    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic")
}

/// Returns the pool with this many threads, which all the sessions of a process share.
pub fn thread_pool(threads: usize) -> Result<Arc<ThreadPool>> {
    type Pools = HashMap<(u32, usize), Arc<ThreadPool>>;
    static POOLS: LazyLock<Mutex<Pools>> = LazyLock::new(Mutex::default);

    // A forked child has none of its parent's threads, so it needs pools of its own.
    let key = (std::process::id(), threads);
    let mut pools = POOLS.lock();
    if let Some(pool) = pools.get(&key) {
        return Ok(Arc::clone(pool));
    }
    let builder =
        ThreadPoolBuilder::new().num_threads(threads).stack_size(STACK_BYTES).thread_name(|i| format!("nonesuch-{i}"));
    let pool = builder.build().map_err(|error| resources_datafusion_err!("cannot start {threads} threads: {error}"))?;
    Ok(Arc::clone(pools.entry(key).or_insert(Arc::new(pool))))
}

/// One execution of an operator. Dropping it stops the work that it started.
pub struct Job {
    pub exec: ExecContext,
    pool: Arc<ThreadPool>,
    /// This resolves when the last clone of `exec` and the last of its leases have been dropped.
    released: oneshot::Receiver<()>,
}

impl Job {
    pub fn new(name: &str, context: &TaskContext) -> Result<Self> {
        let config = context.session_config();
        let pool = thread_pool(config.target_partitions())?;
        let memory = MemoryConsumer::new(name).register(context.memory_pool());
        let (_signal, released) = oneshot::channel();
        let exec = ExecContext::new(Arc::new(Reserved { memory, _signal }), config.batch_size());
        Ok(Self { exec, pool, released })
    }

    /// Stops the work, and waits until other threads have given its memory back.
    pub async fn abandon(mut self) {
        let released = std::mem::replace(&mut self.released, oneshot::channel().1);
        drop(self);
        let _ = released.await;
    }

    pub fn threads(&self) -> usize {
        self.pool.current_num_threads()
    }

    /// Starts `work` on the pool at once, and returns a future of its result. A panic in `work` becomes an error.
    pub fn spawn<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&ExecContext) -> Result<T> + Send + 'static,
    {
        let (sender, receiver) = oneshot::channel();
        let exec = self.exec.clone();
        self.pool.spawn(move || {
            let result = catch_unwind(AssertUnwindSafe(|| work(&exec)));
            // Sending fails only if the query has been dropped, and then the result is not needed.
            let _ =
                sender.send(result.unwrap_or_else(|panic| Err(internal_datafusion_err!("{}", panic_message(&*panic)))));
        });
        async { receiver.await.map_err(|_| internal_datafusion_err!("the thread pool dropped a job"))? }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.exec.cancel();
    }
}

/// Implements the methods of `ExecutionPlan` that are the same for all our operators. They have the fields `properties`
/// and `children`, and show DataFusion no expressions.
macro_rules! operator {
    ($name:literal) => {
        fn name(&self) -> &str {
            $name
        }

        fn properties(&self) -> &Arc<datafusion::physical_plan::PlanProperties> {
            &self.properties
        }

        fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
            self.children.iter().collect()
        }

        fn benefits_from_input_partitioning(&self) -> Vec<bool> {
            vec![false; self.children.len()]
        }

        fn apply_expressions(
            &self,
            _: &mut dyn FnMut(
                &Arc<dyn datafusion::physical_plan::PhysicalExpr>,
            ) -> Result<datafusion_common::tree_node::TreeNodeRecursion>,
        ) -> Result<datafusion_common::tree_node::TreeNodeRecursion> {
            Ok(datafusion_common::tree_node::TreeNodeRecursion::Continue)
        }

        fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
            Ok(Arc::new(Self { children, ..(*self).clone() }))
        }
    };
}

pub(super) use operator;
