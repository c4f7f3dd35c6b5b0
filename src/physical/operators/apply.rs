//! A correlated subquery, answered once for each distinct outer value.
//!
//! **Idea.** Read the outer rows and number their distinct arguments. The subquery, rewritten to
//! join with those bindings, runs once for all of them, and tags each row with its binding. If the outer rows have the
//! arguments `'a', 'b', 'a'`, the *bindings* are `(0, 'a')` and `(1, 'b')`, and the first and last row share one
//! answer.
//!
//! **Invariant.** The outer input is read once, so it may be volatile. NULL is a binding too.
//!
//! **Cost.** The subquery's plan over the distinct bindings; the outer rows are held in memory.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{SortColumn, lexsort_to_indices, take, take_record_batch};
use arrow::datatypes::{SchemaRef, UInt32Type};
use arrow::row::{RowConverter, SortField};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PhysicalExpr, PlanProperties};
use datafusion_common::{Result, exec_err, internal_datafusion_err};
use futures::{Stream, TryStreamExt, stream};
use nonesuch_engine::{Buffer, Column, ExecContext, Lease, RankEncoding, Tuples};

use crate::faq::ApplyKind;
use crate::physical::annotation::numbers::is_ordinal;
use crate::physical::annotation::ranks::rank_encoding;
use crate::physical::batch::{batch_of, concatenated};
use crate::physical::encoding::load::collect;
use crate::physical::runtime::{Job, operator, with_config};
use crate::settings::Settings;

/// The operator for an [`ApplyNode`](crate::faq::ApplyNode).
#[derive(Debug, Clone)]
pub struct ApplyExec {
    pub kind: ApplyKind,
    /// Whether each outer row is a binding of its own, even if another has the same arguments.
    pub for_each_row: bool,
    pub arguments: Vec<Arc<dyn PhysicalExpr>>,
    /// The outer input, then the subquery.
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub properties: Arc<PlanProperties>,
}

/// The columns of the bindings. They reach [`BindingsExec`] through the task's context, so the
/// operators hold no state.
struct Bindings(Vec<ArrayRef>);

impl DisplayAs for ApplyExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "ApplyExec: {:?}", self.kind)
    }
}

impl ExecutionPlan for ApplyExec {
    operator!("ApplyExec");

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let batches = stream::once(self.clone().run(context)).try_flatten();
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }
}

impl ApplyExec {
    async fn run(self, context: Arc<TaskContext>) -> Result<impl Stream<Item = Result<RecordBatch>>> {
        // Read the outer rows, and number their distinct arguments.
        let job = Job::new("Nonesuch subquery", &context)?;
        let parts = collect(&self.children[0], &context, &job.exec).await?;
        let (schema, arguments) = (self.children[0].schema(), self.arguments.clone());
        let is_seeded = Settings::of(context.session_config().options()).seed.is_some();
        let (outer, binding_of, bindings) = job
            .spawn(move |exec| {
                let mut outer = concatenated(&schema, parts.iter().map(|(batch, _)| batch), exec)?;
                drop(parts);
                if is_seeded && self.for_each_row {
                    outer.0 = in_order_of_values(&outer.0)?;
                }
                let (binding_of, bindings) = number_bindings(&outer.0, &arguments, self.for_each_row, exec)?;
                Ok((outer, binding_of, bindings))
            })
            .await?;

        // Run the subquery once for all the bindings, and group its rows by their binding.
        let count = bindings.0[0].len();
        let config = context.session_config().clone().with_extension(Arc::new(bindings));
        let inner = with_config(&context, config);
        let parts = if count == 0 { Vec::new() } else { collect(&self.children[1], &inner, &job.exec).await? };
        let (kind, schema, found_schema) = (self.kind, self.schema(), self.children[1].schema());
        let mut matches = job
            .spawn(move |exec| {
                let found = concatenated(&found_schema, parts.iter().map(|(batch, _)| batch), exec)?;
                let (starts, rows) = by_binding(found.0.column(0).as_primitive::<UInt32Type>().values(), count, exec)?;
                if kind == ApplyKind::Scalar && starts.windows(2).any(|run| run[1] - run[0] > 1) {
                    return exec_err!("a scalar subquery returned more than one row");
                }
                Ok(Matches {
                    kind,
                    schema,
                    outer,
                    binding_of,
                    found,
                    starts,
                    rows,
                    row: 0,
                    matches_returned: 0,
                    batch_size: exec.batch_size,
                })
            })
            .await?;
        Ok(stream::iter(std::iter::from_fn(move || matches.next_batch().transpose())))
    }
}

/// Sorts `rows` by all their columns. A row's number seeds its sample, so it must not depend on how the rows were read.
fn in_order_of_values(rows: &RecordBatch) -> Result<RecordBatch> {
    let columns: Vec<_> =
        rows.columns().iter().map(|column| SortColumn { values: Arc::clone(column), options: None }).collect();
    if columns.is_empty() {
        Ok(rows.clone())
    } else {
        Ok(take_record_batch(rows, &lexsort_to_indices(&columns, None)?)?)
    }
}

/// Numbers the distinct values of `arguments` in `outer`. Returns the number for each row, and the bindings.
fn number_bindings(
    outer: &RecordBatch,
    arguments: &[Arc<dyn PhysicalExpr>],
    for_each_row: bool,
    exec: &ExecContext,
) -> Result<(Buffer<u32>, Bindings)> {
    let len = outer.num_rows();
    let values =
        arguments.iter().map(|argument| argument.evaluate(outer)?.into_array(len)).collect::<Result<Vec<_>>>()?;
    let mut binding_of = exec.filled(len, 0)?;

    // For each binding, this is some outer row that has it.
    let mut representatives = Vec::new();
    if for_each_row {
        binding_of = exec.tabulate(len, |row| row as u32)?;
        representatives = (0..len as u32).collect();
    } else if values.is_empty() {
        // Without arguments, all rows share one binding.
        if len > 0 {
            representatives.push(0);
        }
    } else if let [value] = &values[..]
        && is_ordinal(value.data_type())
    {
        // Number the bindings in the order of their values, so that the subquery reads its tables sequentially.
        let RankEncoding { var, ranks, size } = rank_encoding(0, Arc::clone(value), Default::default(), exec)?;
        let (labels, count) =
            Tuples { columns: vec![Column { var, domain: size, codes: ranks }], len }.dense_ranks(exec)?;
        representatives = vec![0; count];
        for (row, &label) in (0..).zip(labels.iter()) {
            representatives[label as usize] = row;
        }
        binding_of = labels;
    } else {
        // Number any other values by hashing, in the order in which they first occur.
        let rows = RowConverter::new(values.iter().map(|column| SortField::new(column.data_type().clone())).collect())?
            .convert_columns(&values)?;
        let _lease = exec.reserve(rows.size() + len * size_of::<(&[u8], u32)>())?;
        let mut known = hashbrown::HashMap::with_capacity(len);
        for (row, key) in rows.iter().enumerate() {
            if row % exec.batch_size == 0 {
                exec.work(exec.batch_size)?;
            }
            binding_of[row] = *known.entry(key.data()).or_insert_with(|| {
                representatives.push(row as u32);
                representatives.len() as u32 - 1
            });
        }
    }

    // The bindings have their number as a first column, and then the arguments.
    let representatives = UInt32Array::from(representatives);
    let mut columns: Vec<ArrayRef> = vec![Arc::new(UInt32Array::from_iter_values(0..representatives.len() as u32))];
    columns.extend(values.iter().map(|column| take(column, &representatives, None)).collect::<Result<Vec<_>, _>>()?);
    Ok((binding_of, Bindings(columns)))
}

/// Groups the subquery's rows by a counting sort. Returns where each binding's rows start, and the rows in that order.
fn by_binding(bindings: &[u32], count: usize, exec: &ExecContext) -> Result<(Buffer<u32>, Buffer<u32>)> {
    let (mut starts, mut rows) = (exec.filled(count + 1, 0u32)?, exec.filled(bindings.len(), 0)?);
    for &binding in bindings {
        starts[binding as usize] += 1;
    }
    for binding in 1..=count {
        starts[binding] += starts[binding - 1];
    }

    // Each entry is now the end of its binding's rows. Filling those in from the back moves it to their start.
    for (row, &binding) in bindings.iter().enumerate().rev() {
        starts[binding as usize] -= 1;
        rows[starts[binding as usize] as usize] = row as u32;
    }
    Ok((starts, rows))
}

/// Pairs the outer rows with what the subquery found for them.
struct Matches {
    kind: ApplyKind,
    schema: SchemaRef,
    outer: (RecordBatch, Lease),
    binding_of: Buffer<u32>,
    found: (RecordBatch, Lease),
    /// The rows of `found` for the binding `b` are `rows[starts[b]..starts[b + 1]]`.
    starts: Buffer<u32>,
    rows: Buffer<u32>,
    /// The next outer row, and how many of its matches have been returned.
    row: usize,
    matches_returned: usize,
    batch_size: usize,
}

impl Matches {
    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        // Pair outer rows with rows of `found`. An outer row without a match gets `None`, or is dropped by a lateral
        // join.
        let (mut left, mut right) = (Vec::new(), Vec::new());
        while self.row < self.binding_of.len() && left.len() < self.batch_size {
            let binding = self.binding_of[self.row] as usize;
            let rest =
                &self.rows[self.starts[binding] as usize + self.matches_returned..self.starts[binding + 1] as usize];
            if !rest.is_empty() || self.kind != ApplyKind::Lateral {
                left.push(self.row as u32);
                right.push(rest.first().copied());
            }
            // EXISTS needs only the first match.
            if rest.len() > 1 && self.kind != ApplyKind::Exists {
                self.matches_returned += 1;
            } else {
                self.row += 1;
                self.matches_returned = 0;
            }
        }
        if left.is_empty() {
            return Ok(None);
        }

        // Return the outer columns, and then the flag of an EXISTS or the subquery's columns without the binding's
        // number.
        let left = UInt32Array::from(left);
        let mut columns =
            self.outer.0.columns().iter().map(|column| take(column, &left, None)).collect::<Result<Vec<_>, _>>()?;
        if self.kind == ApplyKind::Exists {
            columns.push(Arc::new(BooleanArray::from(right.iter().map(Option::is_some).collect::<Vec<_>>())));
        } else {
            let right = UInt32Array::from(right);
            columns.extend(
                self.found.0.columns()[1..]
                    .iter()
                    .map(|column| take(column, &right, None))
                    .collect::<Result<Vec<_>, _>>()?,
            );
        }
        batch_of(Arc::clone(&self.schema), columns, left.len()).map(Some)
    }
}

/// Returns the bindings of the nearest [`ApplyExec`] above.
#[derive(Debug, Clone)]
pub struct BindingsExec {
    pub children: Vec<Arc<dyn ExecutionPlan>>,
    pub properties: Arc<PlanProperties>,
}

impl DisplayAs for BindingsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("BindingsExec")
    }
}

impl ExecutionPlan for BindingsExec {
    operator!("BindingsExec");

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let bindings = context
            .session_config()
            .get_extension::<Bindings>()
            .ok_or_else(|| internal_datafusion_err!("bindings were read outside their subquery"))?;
        let (whole, size) =
            (RecordBatch::try_new(self.schema(), bindings.0.clone())?, context.session_config().batch_size());
        let batches = (0..whole.num_rows())
            .step_by(size)
            .map(move |start| Ok(whole.slice(start, size.min(whole.num_rows() - start))));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::iter(batches))))
    }
}
