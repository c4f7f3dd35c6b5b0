//! Variables that the data shows to be functions of others, as a region is of a customer.
//!
//! **Idea.** Such a function is an array by code. Where two of them lead from a tuple to the same
//! variable, as from a customer and from a product to a category, the tuple is in no answer unless they agree.
//!
//! **Invariant.** A tuple that is dropped is in no join of the positive tables.
//!
//! **Cost.** A pass over each positive table, and then one read for each tuple and function.

use itertools::Itertools;

use crate::{Buffer, Column, ExecContext, MORSEL, NONE, Result, SelectionMask, Table, Tuples, Var};

pub struct FunctionalDependency {
    /// For each added variable, in order: other variables, and by their codes its own.
    functions: Vec<Vec<(Var, Column)>>,
    exec: ExecContext,
}

impl FunctionalDependency {
    /// None unless `positives` make each of `added` a function of one in `known` or added before it.
    pub fn new(mut known: Vec<Var>, added: &[Var], positives: &[Tuples], exec: &ExecContext) -> Result<Option<Self>> {
        let mut functions = Vec::new();
        for &var in added {
            let ways = ways(&known, var, positives, exec)?;
            if ways.is_empty() {
                return Ok(None);
            }
            functions.push(ways);
            known.push(var);
        }
        Ok(Some(Self { functions, exec: exec.clone() }))
    }

    /// The rows of `table` that have a value of each added variable, with it.
    pub fn widen(&self, mut table: Table) -> Result<Table> {
        for ways in &self.functions {
            let arrays: Vec<_> = ways.iter().map(|(from, values)| (*from, &values.codes[..])).collect();
            let (agree, (from, values)) = (agree(&arrays, &table.tuples, &self.exec)?, &ways[0]);
            table = table.filter(&agree, &self.exec)?;
            let codes = self.exec.gather(&values.codes, &table.tuples.column(*from)?.codes)?;
            let found = SelectionMask::found(&codes, &self.exec)?;
            table.tuples.columns.push(values.with_codes(codes));
            table = table.filter(&found, &self.exec)?;
        }
        Ok(table)
    }
}

/// Drops most of the tuples that a [`FunctionalDependency`] would. It keeps only the last byte of each value, so as to stay in the cache.
pub struct SemiJoinFilter(Vec<(Var, Buffer<u8>)>);

impl SemiJoinFilter {
    /// None unless there are several ways from `known` to `var`.
    pub fn new(known: &[Var], var: Var, positives: &[Tuples], exec: &ExecContext) -> Result<Option<Self>> {
        if links(known, var, positives).count() < 2 {
            return Ok(None);
        }
        let ways = ways(known, var, positives, exec)?;
        let narrow = |(from, values): &(Var, Column)| Ok((*from, exec.map(&values.codes, |&code| code as u8)?));
        (ways.len() > 1).then(|| ways.iter().map(narrow).collect::<Result<_>>().map(Self)).transpose()
    }

    pub fn sift(&self, tuples: Tuples, exec: &ExecContext) -> Result<Tuples> {
        let arrays: Vec<_> = self.0.iter().map(|(from, values)| (*from, &values[..])).collect();
        let agree = agree(&arrays, &tuples, exec)?;
        tuples.filter(&agree, exec)
    }
}

/// The `tuples` on which all `ways`, each an array by the codes of a variable, have the same value.
fn agree<T: PartialEq + Sync>(ways: &[(Var, &[T])], tuples: &Tuples, exec: &ExecContext) -> Result<SelectionMask> {
    let (a, of_a) = (&tuples.column(ways[0].0)?.codes, ways[0].1);
    ways[1..].iter().try_fold(SelectionMask::All, |live, &(from, of_b)| {
        let flags = exec.zip(a, &tuples.column(from)?.codes, move |&a, &b| of_a[a as usize] == of_b[b as usize])?;
        live.and(SelectionMask::of(flags), exec)
    })
}

/// The `known` variables that `var` is a function of, and by their codes its own.
fn ways(known: &[Var], var: Var, positives: &[Tuples], exec: &ExecContext) -> Result<Vec<(Var, Column)>> {
    let way = |(from, to): (&Column, &Column)| Ok(function(from, to, exec)?.map(|values| (from.var, values)));
    links(known, var, positives).map(way).flatten_ok().collect()
}

/// Each column of a `known` variable that stands beside one of `var`, with that one.
fn links<'a>(known: &'a [Var], var: Var, positives: &'a [Tuples]) -> impl Iterator<Item = (&'a Column, &'a Column)> {
    let beside = |(positive, to): (&'a Tuples, &'a Column)| {
        positive.columns.iter().filter(|from| known.contains(&from.var)).map(move |from| (from, to))
    };
    positives.iter().filter_map(move |positive| Some((positive, positive.column(var).ok()?))).flat_map(beside)
}

/// For each code of `from`, its code of `to` or [`NONE`], unless some code has two.
fn function(from: &Column, to: &Column, exec: &ExecContext) -> Result<Option<Column>> {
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
