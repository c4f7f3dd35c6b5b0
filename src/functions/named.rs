//! A [`Semiring`] as a SQL aggregate, for our engines and for DataFusion's.

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::can_cast_types;
use arrow::datatypes::{DataType, Field, FieldRef, UInt64Type};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};
use datafusion_common::{
    DataFusionError, Result, ScalarValue, exec_datafusion_err, internal_err, not_impl_err, plan_err,
};
use nonesuch_engine::parallel;
use nonesuch_engine::{self as engine, ExecContext, MORSEL, SelectionMask, WeightColumn};

use super::value::Convert;
use super::{SqlValue, cast};
use crate::semiring::{Custom, Semiring};

pub fn named_semiring<S: Semiring<Weight: SqlValue, Output: SqlValue>>(name: &str, semiring: S) -> AggregateUDF {
    let semiring = Arc::new(Typed { name: name.into(), semiring: Arc::new(semiring), parked: Arc::default() });
    AggregateUDF::new_from_impl(Named {
        name: name.into(),
        signature: Signature::user_defined(Volatility::Immutable),
        semiring,
    })
}

pub struct Named {
    name: String,
    signature: Signature,
    pub semiring: Arc<dyn Erased>,
}

/// A column of weights as elements. NULL and refused weights are zero.
pub struct Lifted {
    pub weights: WeightColumn,
    /// The rows whose weights are outside the domain, and the first one's error.
    pub refused: Option<(BooleanArray, DataFusionError)>,
}

/// A semiring whose types are hidden.
pub trait Erased: Send + Sync {
    fn weight_type(&self) -> DataType;
    fn output_type(&self) -> DataType;
    fn ones(&self) -> WeightColumn;
    fn lift(&self, weights: &ArrayRef, exec: &ExecContext) -> Result<Lifted>;
    /// NULL where `present` is false.
    fn finish(&self, totals: &WeightColumn, present: &SelectionMask, len: usize) -> engine::Result<ArrayRef>;
    fn accumulator(&self) -> Box<dyn Accumulator>;
    /// A copy with its own store of partial sums.
    fn fresh(&self) -> Arc<dyn Erased>;
}

impl Named {
    /// The function for one query, whose abandoned partial sums go when the query does.
    pub fn for_one_query(&self) -> AggregateUDF {
        AggregateUDF::new_from_impl(Self {
            name: self.name.clone(),
            signature: self.signature.clone(),
            semiring: self.semiring.fresh(),
        })
    }
}

impl fmt::Debug for Named {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Named {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Named {}

impl Hash for Named {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl AggregateUDFImpl for Named {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> Result<Vec<DataType>> {
        let weight = self.semiring.weight_type();
        if arg_types.is_empty() || !arg_types.iter().all(|given| can_cast_types(given, &weight)) {
            return plan_err!("{} takes one or more weights of type {weight}", self.name);
        }
        Ok(vec![weight; arg_types.len()])
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.semiring.output_type())
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if args.is_distinct {
            return not_impl_err!("{} does not take DISTINCT", self.name);
        }
        Ok(self.semiring.accumulator())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(format_state_name(args.name, "ticket"), DataType::UInt64, true).into()])
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

/// DataFusion passes partial sums between operators as Arrow values, which an element need not
/// have. So the element waits here, and its ticket travels.
struct Parked<V> {
    values: HashMap<u64, V>,
    tickets: u64,
}

impl<V> Default for Parked<V> {
    fn default() -> Self {
        Self { values: HashMap::new(), tickets: 0 }
    }
}

struct Typed<S: Semiring> {
    name: Arc<str>,
    semiring: Arc<S>,
    parked: Arc<Mutex<Parked<S::Value>>>,
}

impl<S: Semiring<Weight: SqlValue>> Typed<S> {
    fn sharing(&self, parked: Arc<Mutex<Parked<S::Value>>>) -> Self {
        Self { name: Arc::clone(&self.name), semiring: Arc::clone(&self.semiring), parked }
    }

    fn read(weights: &ArrayRef) -> Result<Vec<Option<S::Weight>>> {
        Ok(S::Weight::read(&cast(weights, &S::Weight::data_type())?))
    }

    fn element(&self, weight: S::Weight) -> Result<S::Value> {
        self.semiring
            .lift(weight)
            .map_err(|why| exec_datafusion_err!("a weight is outside the domain of {}: {why}", self.name))
    }
}

impl<S: Semiring<Weight: SqlValue, Output: SqlValue>> Erased for Typed<S> {
    fn weight_type(&self) -> DataType {
        S::Weight::data_type()
    }

    fn output_type(&self) -> DataType {
        S::Output::data_type()
    }

    fn ones(&self) -> WeightColumn {
        WeightColumn::ones(&Custom(Arc::clone(&self.semiring)))
    }

    fn lift(&self, weights: &ArrayRef, exec: &ExecContext) -> Result<Lifted> {
        let _parts = exec.reserve(weights.len() * size_of::<S::Value>())?;
        let lift_slice = |rows: Range<usize>| -> Result<_> {
            exec.work(rows.len())?;
            let (mut values, mut refused, mut first_error) = (Vec::with_capacity(rows.len()), Vec::new(), None);
            for (row, weight) in rows.clone().zip(Self::read(&weights.slice(rows.start, rows.len()))?) {
                let element = weight.map(|weight| self.element(weight)).transpose().unwrap_or_else(|error| {
                    refused.push(row);
                    first_error.get_or_insert(error);
                    None
                });
                values.push(element.unwrap_or_else(|| self.semiring.zero()));
            }
            Ok((values, refused, first_error))
        };
        let parts = parallel::try_map(parallel::ranges(weights.len(), MORSEL), lift_slice)?;
        let values = exec.tabulate(weights.len(), |row| parts[row / MORSEL].0[row % MORSEL].clone())?;
        let mut refused = vec![false; weights.len()];
        parts.iter().flat_map(|(_, rows, _)| rows).for_each(|&row| refused[row] = true);
        let refused = parts.into_iter().find_map(|(_, _, error)| error).map(|error| (refused.into(), error));
        Ok(Lifted { weights: WeightColumn::each(&Custom(Arc::clone(&self.semiring)), values), refused })
    }

    fn finish(&self, totals: &WeightColumn, present: &SelectionMask, len: usize) -> engine::Result<ArrayRef> {
        let totals = totals.values::<Custom<S>>()?;
        Ok(S::Output::write(
            (0..len).map(|row| present.get(row).then(|| self.semiring.finish(totals.get(row)))).collect(),
        ))
    }

    fn accumulator(&self) -> Box<dyn Accumulator> {
        Box::new(Total { function: self.sharing(Arc::clone(&self.parked)), sum: None })
    }

    fn fresh(&self) -> Arc<dyn Erased> {
        Arc::new(self.sharing(Arc::default()))
    }
}

struct Total<S: Semiring> {
    function: Typed<S>,
    sum: Option<S::Value>,
}

impl<S: Semiring> Total<S> {
    fn add(&mut self, value: S::Value) {
        self.sum = Some(match &self.sum {
            Some(sum) => self.function.semiring.add(sum, &value),
            None => value,
        });
    }
}

impl<S: Semiring> fmt::Debug for Total<S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.function.name)
    }
}

impl<S: Semiring<Weight: SqlValue, Output: SqlValue>> Accumulator for Total<S> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let mut columns = values.iter().map(Typed::<S>::read).collect::<Result<Vec<_>>>()?;
        for row in 0..values[0].len() {
            if columns.iter().all(|column| column[row].is_some()) {
                let mut product = self.function.semiring.one();
                for weight in columns.iter_mut().filter_map(|column| column[row].take()) {
                    product = self.function.semiring.multiply(&product, &self.function.element(weight)?);
                }
                self.add(product);
            }
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(
            &S::Output::write(vec![self.sum.as_ref().map(|sum| self.function.semiring.finish(sum))]),
            0,
        )
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let mut parked = self.function.parked.lock().unwrap_or_else(PoisonError::into_inner);
        let ticket = self.sum.take().map(|sum| {
            parked.tickets += 1;
            let ticket = parked.tickets;
            parked.values.insert(ticket, sum);
            ticket
        });
        Ok(vec![ScalarValue::UInt64(ticket)])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for ticket in states[0].as_primitive::<UInt64Type>().iter().flatten() {
            let value = self.function.parked.lock().unwrap_or_else(PoisonError::into_inner).values.remove(&ticket);
            let Some(value) = value else { return internal_err!("a partial sum of {} is missing", self.function.name) };
            self.add(value);
        }
        Ok(())
    }
}
