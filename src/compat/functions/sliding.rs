//! Aggregates over a sliding window frame without subtracting, by a queue made of two stacks.
//!
//! Rows enter on the *back* stack, which also keeps their total. They leave from the *front* stack, in which each
//! entry is the total of its row and of the later rows on that stack. When the front is empty, the back is turned over
//! onto it. The frame's total is the top of the front merged with the total of the back.
//!
//! Every total that is used covers only rows in the frame, so a row that has left has no effect. A row takes part in
//! two merges and each result in one more, however wide the frame is.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{FieldRef, Float64Type, Schema};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF};
use datafusion::physical_plan::PhysicalExpr;
use datafusion_common::{Result, ScalarValue, internal_err};

/// A sliding SUM or AVG of doubles.
pub fn sliding_float_sum(is_average: bool) -> Box<dyn Accumulator> {
    Box::new(Queue::new(FloatSum { is_average }))
}

/// A sliding form of any aggregate, which merges its partial states as the threads of a GROUP BY do.
pub fn sliding_by_merging(function: Arc<AggregateUDF>, args: &AccumulatorArgs) -> Box<dyn Accumulator> {
    Box::new(Queue::new(PartialStates {
        function,
        name: args.name.to_string(),
        schema: args.schema.clone(),
        arguments: args.exprs.to_vec(),
        argument_fields: args.expr_fields.to_vec(),
        return_field: Arc::clone(&args.return_field),
        ignore_nulls: args.ignore_nulls,
        is_distinct: args.is_distinct,
    }))
}

/// An aggregate whose totals of adjacent runs of rows can be merged.
trait Mergeable: Debug + Send + Sync + 'static {
    type Total: Clone + Debug + Send + Sync;

    fn of_row(&self, arguments: &[ArrayRef], row: usize) -> Result<Self::Total>;

    fn merge(&self, earlier: &Self::Total, later: &Self::Total) -> Result<Self::Total>;

    /// The aggregate's value for up to two adjacent runs, in order.
    fn finish(&self, totals: [Option<&Self::Total>; 2]) -> Result<ScalarValue>;
}

#[derive(Debug)]
struct Queue<M: Mergeable> {
    aggregate: M,
    /// The oldest row is on top.
    front: Vec<M::Total>,
    /// The newest row is on top. Each entry is the total of one row.
    back: Vec<M::Total>,
    back_total: Option<M::Total>,
}

impl<M: Mergeable> Queue<M> {
    fn new(aggregate: M) -> Self {
        Self { aggregate, front: Vec::new(), back: Vec::new(), back_total: None }
    }

    fn turn_back_over(&mut self) -> Result<()> {
        while let Some(row) = self.back.pop() {
            let total = match self.front.last() {
                Some(later) => self.aggregate.merge(&row, later)?,
                None => row,
            };
            self.front.push(total);
        }
        self.back_total = None;
        Ok(())
    }
}

impl<M: Mergeable> Accumulator for Queue<M> {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        for row in 0..arguments[0].len() {
            let row = self.aggregate.of_row(arguments, row)?;
            self.back_total = Some(match &self.back_total {
                Some(earlier) => self.aggregate.merge(earlier, &row)?,
                None => row.clone(),
            });
            self.back.push(row);
        }
        Ok(())
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        for _ in 0..arguments[0].len() {
            if self.front.is_empty() {
                self.turn_back_over()?;
            }
            self.front.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.aggregate.finish([self.front.last(), self.back_total.as_ref()])
    }

    fn size(&self) -> usize {
        size_of_val(self) + (self.front.capacity() + self.back.capacity()) * size_of::<M::Total>()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a sliding frame has no partial state")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a sliding frame has no partial state")
    }
}

#[derive(Debug)]
struct FloatSum {
    is_average: bool,
}

impl Mergeable for FloatSum {
    /// The sum and the count of the values that are not NULL.
    type Total = (f64, u64);

    fn of_row(&self, arguments: &[ArrayRef], row: usize) -> Result<Self::Total> {
        let values = arguments[0].as_primitive::<Float64Type>();
        Ok(if values.is_valid(row) { (values.value(row), 1) } else { (0.0, 0) })
    }

    fn merge(&self, earlier: &Self::Total, later: &Self::Total) -> Result<Self::Total> {
        Ok((earlier.0 + later.0, earlier.1 + later.1))
    }

    fn finish(&self, totals: [Option<&Self::Total>; 2]) -> Result<ScalarValue> {
        let [earlier, later] = totals.map(|total| total.copied().unwrap_or_default());
        Ok(ScalarValue::Float64(match self.merge(&earlier, &later)? {
            (_, 0) => None,
            (sum, count) if self.is_average => Some(sum / count as f64),
            (sum, _) => Some(sum),
        }))
    }
}

/// A function, and all that it takes to make an accumulator of it.
#[derive(Debug)]
struct PartialStates {
    function: Arc<AggregateUDF>,
    name: String,
    schema: Schema,
    arguments: Vec<Arc<dyn PhysicalExpr>>,
    argument_fields: Vec<FieldRef>,
    return_field: FieldRef,
    ignore_nulls: bool,
    is_distinct: bool,
}

impl PartialStates {
    /// Makes an accumulator that has seen the rows of `totals`.
    fn accumulator(&self, totals: [Option<&Vec<ArrayRef>>; 2]) -> Result<Box<dyn Accumulator>> {
        let mut accumulator = self.function.accumulator(AccumulatorArgs {
            name: &self.name,
            schema: &self.schema,
            exprs: &self.arguments,
            expr_fields: &self.argument_fields,
            return_field: Arc::clone(&self.return_field),
            ignore_nulls: self.ignore_nulls,
            is_distinct: self.is_distinct,
            order_bys: &[],
            is_reversed: false,
        })?;
        for total in totals.into_iter().flatten() {
            accumulator.merge_batch(total)?;
        }
        Ok(accumulator)
    }
}

fn state_of(mut accumulator: Box<dyn Accumulator>) -> Result<Vec<ArrayRef>> {
    accumulator.state()?.iter().map(ScalarValue::to_array).collect()
}

impl Mergeable for PartialStates {
    /// The fields of an accumulator's state, each as an array of one row.
    type Total = Vec<ArrayRef>;

    fn of_row(&self, arguments: &[ArrayRef], row: usize) -> Result<Self::Total> {
        let mut accumulator = self.accumulator([None, None])?;
        accumulator.update_batch(&arguments.iter().map(|values| values.slice(row, 1)).collect::<Vec<_>>())?;
        state_of(accumulator)
    }

    fn merge(&self, earlier: &Self::Total, later: &Self::Total) -> Result<Self::Total> {
        state_of(self.accumulator([Some(earlier), Some(later)])?)
    }

    fn finish(&self, totals: [Option<&Self::Total>; 2]) -> Result<ScalarValue> {
        self.accumulator(totals)?.evaluate()
    }
}
