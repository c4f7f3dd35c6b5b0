//! Removes a negation by inclusion and exclusion (the paper's appendix F).
//!
//! **Idea.** The rows of `Q ∧ ¬N` are those of `Q` less those of `Q ∧ N`, and neither of these has the negation. In
//! general `N ⊢ E` is `E` plus a positive table, which gives each row of `N` its own weight less that of `E`. For
//! `x <> y` that table pairs each value with itself, so the two variables become one.
//!
//! **Invariant.** A sum of terms cannot tell which groups exist, nor subtract Booleans. So the support and each Boolean
//! column are counted in integers, and are true where the count is not zero. Integers wrap around, so only the final
//! sums need to fit, however large the terms are.
//!
//! **Cost.** Two queries in place of one, and linear time to make them.

use num_bigint::BigInt;

use crate::columns::group::inverse;
use crate::linear::eliminate::Product;
use crate::linear::refactor::united;
use crate::semiring::{Boolean, IntegerSum, Word};
use crate::terms::evaluate::Evaluator;
use crate::terms::weight_column::Values;
use crate::{
    BuiltinSemiring, Column, Error, ExecContext, NONE, Result, SelectionMask, Table, Term, Var, VarSet, WeightColumn,
    Weights,
};

/// Returns whether inclusion and exclusion can compute the semirings of `ones`, which are exact sums and Booleans.
pub fn can_subtract(ones: &Weights) -> bool {
    ones.0.iter().all(|column| column.minus_ones().is_some() || is_boolean(column))
}

fn is_boolean(column: &WeightColumn) -> bool {
    column.values::<Boolean>().is_ok()
}

/// Combines the negations that have the same variables, so that they are subtracted together.
pub fn unite_negations(mut product: Product, exec: &ExecContext) -> Result<Product> {
    let mut terms = Vec::new();
    while let Some(term) = product.terms.pop() {
        let Term::Override(table, default) = term else {
            terms.push(term);
            continue;
        };
        let vars = table.tuples.vars();
        let is_alike = |other: &Table| other.tuples.columns.len() == vars.len() && other.tuples.has_all(&vars);
        let alike = product.terms.extract_if(.., |term| matches!(term, Term::Override(other, _) if is_alike(other)));
        let (table, default) = united((table, default), alike.collect(), &product.ones, exec)?;
        terms.push(Term::Override(table, default));
    }
    terms.reverse();
    Ok(Product { terms, ..product })
}

/// Returns the sums that `sum` computes for `product`, which it gets with every weight in a ring. The join of the
/// product's positive tables has at most `max_rows` distinct tuples.
pub fn in_rings(
    product: Product,
    max_rows: f64,
    sum: &dyn Fn(Product) -> Result<Table>,
    exec: &ExecContext,
) -> Result<Table> {
    match max_rows.log2() {
        ..62.0 => counted::<i64>(product, sum, exec),
        ..126.0 => counted::<i128>(product, sum, exec),
        _ => counted::<BigInt>(product, sum, exec),
    }
}

/// Does the work of [`in_rings`] with counts of the type `W`. The last weight column counts the support.
fn counted<W: Word>(product: Product, sum: &dyn Fn(Product) -> Result<Table>, exec: &ExecContext) -> Result<Table>
where
    IntegerSum<W>: BuiltinSemiring<Value = W>,
{
    let (counts, ones) = (IntegerSum::<W>::NEW, product.ones.clone());
    let as_counts = |weights: Weights| -> Result<Weights> {
        let as_count = |column: WeightColumn| match column.values::<Boolean>() {
            Ok(Values::Same(true)) => Ok(counts.unit_column()),
            Ok(Values::Same(false)) => Ok(counts.constant_column(W::wrapped(0))),
            Ok(Values::Each(flags)) => Ok(counts.column(exec.map(flags, |&flag| W::wrapped(flag.into()))?)),
            Err(_) => Ok(column),
        };
        weights.0.into_iter().map(as_count).chain([Ok(counts.unit_column())]).collect::<Result<_>>().map(Weights)
    };
    let product = product.map_tables(&|table| {
        let table = table.deduplicated(exec)?;
        Ok(Table { weights: as_counts(table.weights)?, ..table })
    })?;

    let mut sums = sum(Product { ones: as_counts(ones.clone())?, ..product })?;
    let is_not_zero = |column: &WeightColumn| {
        let counts = column.values::<IntegerSum<W>>()?;
        exec.tabulate(sums.tuples.len, |row| counts.get(row).narrow() != Some(0))
    };
    let live = SelectionMask::of(is_not_zero(&sums.weights.0[ones.0.len()])?);
    sums.weights.0.truncate(ones.0.len());
    for (column, _) in sums.weights.0.iter_mut().zip(&ones.0).filter(|(_, one)| is_boolean(one)) {
        *column = Boolean.column(is_not_zero(column)?);
    }
    sums.filter(&live, exec)
}

/// Returns two products whose sum is `product`, and which lack its negation over the variables `negated`. Every weight
/// must be in a ring. The variables `kept` and any compared variables stay in the tables that have them.
pub fn without_negation(
    mut product: Product,
    negated: &VarSet,
    kept: &[Var],
    exec: &ExecContext,
) -> Result<[Product; 2]> {
    let is_it = |term: &mut Term| matches!(term, Term::Override(table, _) if VarSet::from_iter(table.tuples.vars()) == *negated);
    let Some(Term::Override(table, default)) = product.terms.extract_if(.., is_it).next() else {
        return Err(Error::Internal("a negation to subtract is nested in another"));
    };
    let mut dropped = product.clone();
    dropped.terms.extend(default.iter().cloned());

    let Table { tuples, live, weights, .. } = table.deduplicated(exec)?;
    let minus_ones = product.ones.0.iter().map(WeightColumn::minus_ones).collect::<Option<_>>();
    let minus_ones = Weights(minus_ones.ok_or(Error::Internal("a semiring cannot subtract"))?);
    let (has_default, default) = Evaluator::new(default, &product.ones, exec)?.at(&tuples, exec)?;
    let mut difference = default.multiply(&minus_ones, tuples.len, exec)?;
    if !matches!(live, SelectionMask::None) {
        difference = difference.add(&weights.masked(&live, tuples.len, exec)?, tuples.len, exec)?;
    }
    // A row at which the default has no support is dead, so it changes nothing.
    let difference = Table { tuples, live: has_default, weights: difference, distinct: true }.without_dead(exec)?;

    let mut joined = merge_paired_vars(product, &difference, kept, exec)?;
    joined.terms.push(Term::Positive(difference));
    Ok([dropped, joined])
}

/// If `pairs` matches the values of two variables one to one, replaces one by the other throughout `product`. Once
/// `pairs` is joined, the replaced variable is a leaf.
fn merge_paired_vars(product: Product, pairs: &Table, kept: &[Var], exec: &ExecContext) -> Result<Product> {
    let [a, b] = &pairs.tuples.columns[..] else { return Ok(product) };
    let is_compared = |column: &Column| product.comparisons.iter().any(|own| own.mentions(&[column.var]));
    let (old, new) = if is_compared(a) || kept.contains(&a.var) && !is_compared(b) { (b, a) } else { (a, b) };
    let is_unique = |column: &Column| column.counts(exec).map(|counts| counts.iter().all(|&count| count <= 1));
    if is_compared(old) || !is_unique(old)? || !is_unique(new)? {
        return Ok(product);
    }

    let rows = inverse(&old.codes, old.domain, exec)?;
    let partners = exec.map(&rows, |&row| new.codes.get(row as usize).copied().unwrap_or(NONE))?;
    product.map_tables(&|mut table: Table| {
        let Some(place) = table.tuples.columns.iter().position(|column| column.var == old.var) else {
            return Ok(table);
        };
        let codes = exec.gather(&partners, &table.tuples.columns.remove(place).codes)?;
        let keep = match table.tuples.column(new.var) {
            Ok(own) => SelectionMask::of(exec.zip(&codes, &own.codes, |a, b| a == b)?),
            Err(_) => {
                let has_partner = SelectionMask::found(&codes, exec)?;
                table.tuples.columns.insert(place, new.with_codes(codes));
                has_partner
            }
        };
        table.filter(&keep, exec)
    })
}
