//! Joins the engine to DataFusion's threads, memory pool and errors.

use std::any::Any;
use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion_common::{DataFusionError, Result, internal_datafusion_err, resources_datafusion_err};
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::engine::{self, Budget, Meter};

/// Listing recurses through one stage for each variable.
const STACK_BYTES: usize = 64 << 20;

impl From<engine::Error> for DataFusionError {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::Caller(error) => error.downcast().map_or_else(Self::External, |error| *error),
            engine::Error::Internal(why) => Self::Internal(why.into()),
            engine::Error::TooManyRows => Self::ResourcesExhausted(error.to_string()),
            engine::Error::Cancelled | engine::Error::OverAllowance => Self::Execution(error.to_string()),
        }
    }
}

impl From<DataFusionError> for engine::Error {
    fn from(error: DataFusionError) -> Self {
        Self::Caller(Box::new(error))
    }
}

impl Budget for MemoryReservation {
    fn grow(&self, bytes: usize) -> engine::Result<()> {
        Ok(self.try_grow(bytes)?)
    }

    fn shrink(&self, bytes: usize) {
        Self::shrink(self, bytes);
    }
}

/// What a panic said.
pub fn panic_message(panic: &(dyn Any + Send)) -> &str {
    panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic")
}

/// The pool with this many threads, which all of a program's sessions share.
pub fn thread_pool(threads: usize) -> Result<Arc<ThreadPool>> {
    static POOLS: LazyLock<Mutex<HashMap<usize, Arc<ThreadPool>>>> = LazyLock::new(Mutex::default);
    let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(pool) = pools.get(&threads) {
        return Ok(Arc::clone(pool));
    }
    let builder =
        ThreadPoolBuilder::new().num_threads(threads).stack_size(STACK_BYTES).thread_name(|i| format!("nonesuch-{i}"));
    let pool = builder.build().map_err(|error| resources_datafusion_err!("cannot start {threads} threads: {error}"))?;
    Ok(Arc::clone(pools.entry(threads).or_insert(Arc::new(pool))))
}

/// One execution of an operator. Dropping it stops the work that it started.
pub struct Job {
    pub meter: Meter,
    pool: Arc<ThreadPool>,
}

impl Job {
    pub fn new(name: &str, context: &TaskContext) -> Result<Self> {
        let config = context.session_config();
        let pool = thread_pool(config.target_partitions())?;
        let reservation = MemoryConsumer::new(name).register(context.memory_pool());
        Ok(Self { meter: Meter::new(Arc::new(reservation), config.batch_size()), pool })
    }

    pub fn threads(&self) -> usize {
        self.pool.current_num_threads()
    }

    /// Starts `work` on the pool at once; the future gives its result.
    pub fn spawn<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&Meter) -> Result<T> + Send + 'static,
    {
        let (sender, receiver) = futures::channel::oneshot::channel();
        let meter = self.meter.clone();
        self.pool.spawn(move || {
            let result = catch_unwind(AssertUnwindSafe(|| work(&meter)));
            // Nobody listens once the query is dropped.
            let _ =
                sender.send(result.unwrap_or_else(|panic| Err(internal_datafusion_err!("{}", panic_message(&*panic)))));
        });
        async { receiver.await.map_err(|_| internal_datafusion_err!("the thread pool dropped a job"))? }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.meter.cancel();
    }
}

/// The parts of `ExecutionPlan` that are the same for all our operators: one partition out, any
/// number in, and no expressions on show.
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
