//! Finds variables that the data shows to be functions of others, as a region is a function of a customer.
//!
//! **Idea.** Such a function is stored as an array indexed by code, so adding its variable to a table takes a lookup
//! and not a join. Sometimes two functions lead from one tuple to the same variable, as when a query equates a
//! customer's region with a shop's region. The tuple is then in no answer unless the two agree.
//!
//! **Invariant.** A tuple is dropped only if it is in no result of the join of the positive tables.
//!
//! **Cost.** One pass over each positive table, and then one array read for each tuple and function.

use crate::{Buffer, Column, ExecContext, MORSEL, NONE, Result, SelectionMask, Table, Tuples, Var};

/// The functions that add some variables to a table.
pub struct FunctionalDependency {
    /// For each added variable, in order, the functions that give it. Each is the variable that it starts from, and a
    /// column with the result for each code of that variable.
    functions: Vec<Vec<(Var, Column)>>,
    exec: ExecContext,
}

impl FunctionalDependency {
    /// Returns `None` unless `positives` show each of `added` to be a function of a variable that is `known` or is
    /// added before it.
    pub fn new(mut known: Vec<Var>, added: &[Var], positives: &[Tuples], exec: &ExecContext) -> Result<Option<Self>> {
        let mut all = Vec::new();
        for &var in added {
            let functions = functions_to(&known, var, positives, exec)?;
            if functions.is_empty() {
                return Ok(None);
            }
            all.push(functions);
            known.push(var);
        }
        Ok(Some(Self { functions: all, exec: exec.clone() }))
    }

    /// Adds the variables to `table`. Drops the rows for which a variable has no value, or its functions disagree.
    pub fn widen(&self, mut table: Table) -> Result<Table> {
        for functions in &self.functions {
            let arrays: Vec<_> = functions.iter().map(|(from, values)| (*from, &values.codes[..])).collect();
            let (agree, (from, values)) = (agree(&arrays, &table.tuples, &self.exec)?, &functions[0]);
            table = table.filter(&agree, &self.exec)?;
            let codes = self.exec.gather(&values.codes, &table.tuples.column(*from)?.codes)?;
            let found = SelectionMask::found(&codes, &self.exec)?;
            table.tuples.columns.push(values.with_codes(codes));
            table = table.filter(&found, &self.exec)?;
        }
        Ok(table)
    }
}

/// Drops, while a table is still being read, most of the rows that widening it would drop later.
///
/// For `NOT EXISTS bought(customer, shop)` under `customer.region = shop.region`, those are the purchases across
/// regions. The filter compares only the low byte of each code, so that its arrays stay in the cache, and so it lets a
/// few such rows through.
pub struct SemiJoinFilter(Vec<(Var, Buffer<u8>)>);

impl SemiJoinFilter {
    /// Returns a filter for a table over the variables `known`, which is to be widened by `var`. Returns `None` unless
    /// `positives` give at least two functions from `known` to `var`.
    pub fn new(known: &[Var], var: Var, positives: &[Tuples], exec: &ExecContext) -> Result<Option<Self>> {
        if column_pairs(known, var, positives).count() < 2 {
            return Ok(None);
        }
        let functions = functions_to(known, var, positives, exec)?;
        if functions.len() < 2 {
            return Ok(None);
        }
        let low_bytes = |(from, values): &(Var, Column)| Ok((*from, exec.map(&values.codes, |&code| code as u8)?));
        Ok(Some(Self(functions.iter().map(low_bytes).collect::<Result<_>>()?)))
    }

    /// Returns the rows of `tuples` that pass the filter.
    pub fn apply(&self, tuples: Tuples, exec: &ExecContext) -> Result<Tuples> {
        let arrays: Vec<_> = self.0.iter().map(|(from, values)| (*from, &values[..])).collect();
        let agree = agree(&arrays, &tuples, exec)?;
        tuples.filter(&agree, exec)
    }
}

/// Selects the rows of `tuples` on which all `functions` give the same value. Each function is an array indexed by the
/// codes of a variable.
fn agree<T: PartialEq + Sync>(functions: &[(Var, &[T])], tuples: &Tuples, exec: &ExecContext) -> Result<SelectionMask> {
    let (a, of_a) = (&tuples.column(functions[0].0)?.codes, functions[0].1);
    functions[1..].iter().try_fold(SelectionMask::All, |live, &(from, of_b)| {
        let flags = exec.zip(a, &tuples.column(from)?.codes, move |&a, &b| of_a[a as usize] == of_b[b as usize])?;
        live.and(SelectionMask::of(flags), exec)
    })
}

/// Returns each function from a `known` variable to `var` that holds in one of `positives`.
fn functions_to(known: &[Var], var: Var, positives: &[Tuples], exec: &ExecContext) -> Result<Vec<(Var, Column)>> {
    let mut functions = Vec::new();
    for (from, to) in column_pairs(known, var, positives) {
        if let Some(values) = as_function(from, to, exec)? {
            functions.push((from.var, values));
        }
    }
    Ok(functions)
}

/// Returns each pair of columns in one of `positives` where the first is of a `known` variable and the second is of
/// `var`.
fn column_pairs<'a>(
    known: &'a [Var],
    var: Var,
    positives: &'a [Tuples],
) -> impl Iterator<Item = (&'a Column, &'a Column)> {
    let beside = |(positive, to): (&'a Tuples, &'a Column)| {
        positive.columns.iter().filter(|from| known.contains(&from.var)).map(move |from| (from, to))
    };
    positives.iter().filter_map(move |positive| Some((positive, positive.column(var).ok()?))).flat_map(beside)
}

/// Returns, for each code of `from`, the code that `to` has in the same rows, or [`NONE`] if there is no such row.
/// Returns `None` if some code of `from` occurs with two codes of `to`.
fn as_function(from: &Column, to: &Column, exec: &ExecContext) -> Result<Option<Column>> {
    let mut values = exec.filled(from.domain, NONE)?;
    let mut agrees =
        |(&from, &to): (&u32, &u32)| [NONE, to].contains(&std::mem::replace(&mut values[from as usize], to));
    for (from, to) in from.codes.chunks(MORSEL).zip(to.codes.chunks(MORSEL)) {
        exec.work(from.len())?;
        if !from.iter().zip(to).all(&mut agrees) {
            return Ok(None);
        }
    }
    Ok(Some(to.with_codes(values)))
}
