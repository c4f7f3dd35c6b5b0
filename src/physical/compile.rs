//! Compiles a block's expressions, and evaluates them on Arrow batches.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, BooleanBufferBuilder, RecordBatch, new_empty_array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::physical_plan::PhysicalExpr;
use datafusion_common::{DFSchema, DataFusionError, Result, ScalarValue, internal_datafusion_err};
use nonesuch_engine::parallel;
use nonesuch_engine::{ExecContext, MORSEL};

use super::batch::{batch_of, conformed, joined_column};
use crate::compat::functions::with_exact_operations;
use crate::compat::rules::simplify;
use crate::faq::{BlockNode, Plan, Query, Residual, Role};

/// A block whose expressions are ready to run.
#[derive(Debug)]
pub struct Compiled {
    pub query: Arc<Query>,
    pub plan: Arc<Plan>,
    pub schema: SchemaRef,
    /// For each input, the keys and filters of its atoms.
    pub inputs: Vec<Input>,
    /// For each atom, the expressions that it evaluates for weights and for the output, if it has any.
    pub payloads: Vec<Option<Input>>,
    /// Each residual condition, and the schema of the variables that it reads.
    pub residuals: Vec<(SchemaRef, Arc<dyn PhysicalExpr>)>,
}

/// Some expressions over the columns of one table.
#[derive(Debug)]
pub struct Input {
    /// All nullable, since a LEFT JOIN's default is a row of NULLs.
    pub schema: SchemaRef,
    /// The columns of the input that `schema` has.
    pub columns: Vec<usize>,
    expressions: Vec<(Expr, Arc<dyn PhysicalExpr>)>,
}

/// The rows on which an expression failed, and the first one's error.
#[derive(Clone)]
pub struct Failure {
    pub rows: BooleanArray,
    pub error: Arc<DataFusionError>,
}

/// An expression's values, NULL where it failed.
#[derive(Clone)]
pub struct Evaluated {
    pub values: ArrayRef,
    pub failure: Option<Failure>,
}

/// Compiles `expr` with exact arithmetic, after simplifying it as DataFusion's optimizer would.
pub fn compile(expr: &Expr, schema: &DFSchema, session: &dyn Session) -> Result<Arc<dyn PhysicalExpr>> {
    let expr = with_exact_operations(expr.clone(), schema)?.data;
    // Some functions, such as COALESCE and now(), exist only to be simplified away.
    let context = SimplifyContext::builder()
        .with_schema(Arc::new(schema.clone()))
        .with_config_options(Arc::clone(session.config().options()))
        .with_query_execution_start_time(session.execution_props().query_execution_start_time)
        .build();
    let simplified =
        if matches!(expr, Expr::Column(_)) { expr } else { simplify(expr.clone(), context).unwrap_or(expr) };
    session.create_physical_expr(simplified, schema)
}

/// Returns the value of an expression that reads no column.
pub fn constant(expr: &Expr, session: &dyn Session) -> Result<ScalarValue> {
    let one_row = batch_of(Arc::new(Schema::empty()), Vec::new(), 1)?;
    ScalarValue::try_from_array(&compile(expr, &DFSchema::empty(), session)?.evaluate(&one_row)?.into_array(1)?, 0)
}

impl Compiled {
    /// Compiles every expression of `block`.
    pub fn new(block: &BlockNode, session: &dyn Session) -> Result<Self> {
        let query = &block.query;
        let compiled = |input: usize, exprs, all_columns| {
            Input::new(block.inputs[input].schema().fields(), exprs, all_columns, session)
        };

        // The keys and filters are evaluated on each batch of an input, as it is read.
        let keys_of = |input| {
            let atoms = query.atoms.iter().filter(|atom| atom.input == input);
            atoms.flat_map(|atom| atom.keys.iter().map(|key| &key.expr).chain(&atom.filter)).collect()
        };
        let inputs =
            (0..block.inputs.len()).map(|input| compiled(input, keys_of(input), true)).collect::<Result<_>>()?;

        // The right side of a LEFT JOIN always has a payload, which holds its row of NULLs.
        let mut payloads = Vec::new();
        for (id, atom) in query.atoms.iter().enumerate() {
            let exprs = query.payload(id);
            let is_needed = !exprs.is_empty() || matches!(atom.role, Role::Optional { .. });
            payloads.push(if is_needed { Some(compiled(atom.input, exprs, false)?) } else { None });
        }

        let residuals =
            query.residuals.iter().map(|residual| compile_residual(residual, session)).collect::<Result<_>>()?;
        let (query, plan) = (Arc::clone(&block.query), Arc::clone(&block.plan));
        Ok(Self { query, plan, schema: Arc::clone(block.schema.inner()), inputs, payloads, residuals })
    }
}

/// Compiles a condition across tables. Also returns its schema, which has a column for each variable that it reads.
fn compile_residual(residual: &Residual, session: &dyn Session) -> Result<(SchemaRef, Arc<dyn PhysicalExpr>)> {
    let mut fields = Vec::new();
    for (number, (_, data_type)) in residual.vars.iter().enumerate() {
        fields.push(Field::new(Residual::column(number), data_type.clone(), true));
    }
    let schema = DFSchema::try_from(Schema::new(fields))?;
    Ok((Arc::clone(schema.inner()), compile(&residual.expr, &schema, session)?))
}

impl Input {
    /// Compiles `exprs` for a table with `fields`. The schema has just the columns that they read, unless `all_columns`
    /// is set.
    pub fn new(fields: &Fields, exprs: Vec<&Expr>, all_columns: bool, session: &dyn Session) -> Result<Self> {
        let is_read = |&i: &usize| {
            all_columns
                || exprs.iter().flat_map(|expr| expr.column_refs()).any(|column| column.name == *fields[i].name())
        };
        let columns: Vec<usize> = (0..fields.len()).filter(is_read).collect();
        let fields: Fields = columns.iter().map(|&i| fields[i].as_ref().clone().with_nullable(true)).collect();
        let (schema, mut expressions) = (DFSchema::try_from(Schema::new(fields))?, Vec::<(Expr, _)>::new());
        for expr in exprs {
            if !expressions.iter().any(|(known, _)| known == expr) {
                expressions.push((expr.clone(), compile(expr, &schema, session)?));
            }
        }
        Ok(Self { schema: Arc::clone(schema.inner()), columns, expressions })
    }

    /// Returns a scanned `batch` under this schema.
    pub fn conformed(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        conformed(batch, &self.schema)
    }

    fn expression(&self, expr: &Expr) -> Result<&Arc<dyn PhysicalExpr>> {
        let found = self.expressions.iter().find(|(known, _)| known == expr);
        found.map(|(_, compiled)| compiled).ok_or_else(|| internal_datafusion_err!("{expr} was not compiled"))
    }

    /// Evaluates `expr` on `batches` in parallel, and returns its values in parts.
    pub fn evaluate(&self, expr: &Expr, batches: &[RecordBatch], exec: &ExecContext) -> Result<Vec<ArrayRef>> {
        let compiled = self.expression(expr)?;
        let part = |rows: RecordBatch| {
            exec.work(rows.num_rows())?;
            values_on(&rows, compiled)
        };
        match expr {
            Expr::Column(_) => slices(batches).into_iter().map(part).collect(),
            _ => parallel::try_map(slices(batches).into_iter(), part),
        }
    }

    /// Evaluates `expr` on rows that the query may yet exclude, so an error is only noted against its row.
    pub fn attempt(&self, expr: &Expr, batches: &[RecordBatch], exec: &ExecContext) -> Result<Evaluated> {
        let compiled = self.expression(expr)?;
        let data_type = compiled.data_type(&self.schema)?;
        let is_cheap = matches!(expr, Expr::Column(_) | Expr::Literal(..));
        let slices = if is_cheap { batches.to_vec() } else { slices(batches) };
        let results = parallel::try_map(slices.into_iter(), |rows| isolate_failures(rows, compiled, &data_type, exec))?;

        let (mut parts, mut failed, mut first_error) = (Vec::new(), BooleanBufferBuilder::new(0), None);
        for (values, rows, error) in results {
            parts.push(values);
            failed.append_buffer(&rows);
            first_error = first_error.or(error);
        }
        let failure = first_error.map(|error| Failure { rows: failed.finish().into(), error: Arc::new(error) });
        Ok(Evaluated { values: joined_column(&parts, exec)?, failure })
    }
}

/// Evaluates `expr` on `rows`. A batch that fails is halved until the failing rows stand alone. Returns the values, which
/// are NULL on those rows, a flag for each row that says whether it failed, and the first error.
fn isolate_failures(
    rows: RecordBatch,
    expr: &Arc<dyn PhysicalExpr>,
    data_type: &DataType,
    exec: &ExecContext,
) -> Result<(ArrayRef, BooleanBuffer, Option<DataFusionError>)> {
    let (mut parts, mut failed, mut first_error) = (Vec::new(), BooleanBufferBuilder::new(0), None);
    let mut waiting = vec![rows];
    while let Some(rows) = waiting.pop() {
        let len = rows.num_rows();
        exec.work(len)?;
        match values_on(&rows, expr) {
            Ok(values) => {
                failed.append_n(len, false);
                parts.push(values);
            }
            Err(_) if len > 1 => waiting.extend([rows.slice(len / 2, len - len / 2), rows.slice(0, len / 2)]),
            Err(error) => {
                first_error.get_or_insert(error);
                failed.append_n(len, true);
                parts.push(new_null_array(data_type, len));
            }
        }
    }
    Ok((joined_column(&parts, exec)?, failed.finish(), first_error))
}

fn values_on(rows: &RecordBatch, expr: &Arc<dyn PhysicalExpr>) -> Result<ArrayRef> {
    match rows.num_rows() {
        // DataFusion cannot repeat a run-end encoded constant no times.
        0 => Ok(new_empty_array(&expr.data_type(rows.schema_ref())?)),
        len => expr.evaluate(rows)?.into_array(len),
    }
}

/// Cuts `batches` into morsels for one thread each, between which the query can be cancelled. An empty batch is kept.
fn slices(batches: &[RecordBatch]) -> Vec<RecordBatch> {
    let cut = |batch: &RecordBatch| match batch.num_rows() {
        ..=MORSEL => vec![batch.clone()],
        len => parallel::ranges(len, MORSEL).map(|rows| batch.slice(rows.start, rows.len())).collect(),
    };
    batches.iter().flat_map(cut).collect()
}
