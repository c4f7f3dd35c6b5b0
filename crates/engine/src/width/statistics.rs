//! Measures the tables of a product, and drops the rows that the measures show to be in no result.
//!
//! **Idea.** A histogram of each column gives the *degree* of each value, which is the number of rows that have it. All
//! the [constraints](Constraint) follow from those. A value whose degree is zero in one positive table is in no result,
//! so the other tables can drop it, as a semi-join would.
//!
//! **Invariant.** A constraint on a table still holds once the table has been summed into another, so it is kept.
//!
//! **Cost.** One pass over each column that is new, and one over the domain for each pair of columns of a variable.

use std::sync::{Arc, Weak};

use itertools::Itertools;

use super::bounds::{Constraint, Kind};
use crate::columns::group::group;
use crate::linear::eliminate::Product;
use crate::{
    Buffer, Column, Edge, ExecContext, Hypergraph, Result, SelectionMask, Sign, Table, Term, Var, VarSet, parallel,
};

/// A semi-join is skipped unless it drops one row in this many.
const LEAST_REDUCTION: usize = 8;

/// The degree of each code in one column.
type Degrees = Arc<Buffer<u32>>;

/// What has been measured of a product, and of the products that it came from.
#[derive(Clone, Default)]
pub struct Statistics {
    /// The degrees of the columns that are still alive. The aliases of a table share their columns.
    histograms: Vec<(Weak<Buffer<u32>>, Degrees)>,
    pub constraints: Vec<Constraint>,
}

impl Statistics {
    /// Returns the degrees of each column of `tables`.
    fn degrees(&mut self, tables: &[&Table], exec: &ExecContext) -> Result<Vec<Vec<(Var, Degrees)>>> {
        self.histograms.retain(|(codes, _)| codes.strong_count() > 0);
        let find = |histograms: &[(Weak<Buffer<u32>>, Degrees)], column: &Column| {
            let is_own = |(codes, degrees): &&(Weak<_>, Degrees)| {
                codes.as_ptr() == Arc::as_ptr(&column.codes) && degrees.len() == column.domain
            };
            histograms.iter().find(is_own).map(|(_, degrees)| (column.var, Arc::clone(degrees)))
        };
        let columns = tables.iter().flat_map(|table| &table.tuples.columns);
        let new = columns.filter(|column| find(&self.histograms, column).is_none());
        let new = new.unique_by(|column| (Arc::as_ptr(&column.codes), column.domain)).collect_vec();
        let measure = |column: &Column| column.counts(exec).map(|own| (Arc::downgrade(&column.codes), Arc::new(own)));
        self.histograms.extend(parallel::try_map(new.into_iter(), measure)?);
        let of = |table: &&Table| table.tuples.columns.iter().filter_map(|own| find(&self.histograms, own)).collect();
        Ok(tables.iter().map(of).collect())
    }

    /// Drops the rows of positive tables that have a value which another positive table lacks, until few are left.
    pub fn semi_join(&mut self, mut product: Product, exec: &ExecContext) -> Result<Product> {
        for _ in 0..product.terms.len() {
            let is_positive = |term: &Term| matches!(term, Term::Positive(_));
            let (positive, others): (Vec<_>, Vec<_>) = product.terms.into_iter().partition(is_positive);
            let degrees = self.degrees(&positive.iter().map(Term::table).collect_vec(), exec)?;

            let mut joined = Vec::new();
            for (var, all) in degrees.iter().flatten().cloned().into_group_map() {
                if all.len() > 1 {
                    joined.push((var, exec.tabulate(all[0].len(), |code| all.iter().all(|own| own[code] > 0))?));
                }
            }

            let rows_before: usize = positive.iter().map(|term| term.table().tuples.len).sum();
            let reduce = |(term, degrees): (Term, Vec<(Var, Degrees)>)| {
                let (table, mut keep) = (term.table(), SelectionMask::All);
                for (var, degrees) in degrees {
                    let Some((_, is_joined)) = joined.iter().find(|(own, _)| *own == var) else { continue };
                    let lost = degrees.iter().zip(is_joined.iter()).map(|(&rows, &stays)| rows * u32::from(!stays));
                    if LEAST_REDUCTION * lost.sum::<u32>() as usize >= table.tuples.len.max(1) {
                        let flags = exec.gather(is_joined, &table.tuples.column(var)?.codes)?;
                        keep = keep.and(SelectionMask::of(flags), exec)?;
                    }
                }
                table.clone().filter(&keep, exec).map(Term::Positive)
            };
            product.terms = parallel::try_map(positive.into_iter().zip(degrees), reduce)?;
            let rows_after: usize = product.terms.iter().map(|term| term.table().tuples.len).sum();
            product.terms.extend(others);
            if rows_after == rows_before {
                break;
            }
        }
        Ok(product)
    }

    /// Adds the constraints on the positive tables of `product`, and on the negative ones if `with_negations` is set.
    /// They are for planning the variables `vars`.
    pub fn measure(
        &mut self,
        product: &Product,
        vars: &VarSet,
        with_negations: bool,
        exec: &ExecContext,
    ) -> Result<()> {
        let graph = Hypergraph::of(product, &[]);
        let is_measured = |(edge, _): &(&Edge, &Table)| with_negations || edge.sign == Sign::Positive;
        let (edges, tables): (Vec<_>, Vec<_>) = graph.edges.iter().zip(product.tables()).filter(is_measured).unzip();
        let degrees = self.degrees(&tables, exec)?;

        // The edges are numbered anew, so the old constraints on negations would name the wrong ones.
        self.constraints.retain(|constraint| constraint.negations.is_empty());
        for ((edge, table), degrees) in edges.iter().zip(&tables).zip(&degrees) {
            self.add(Kind::Size, edge.vars.clone(), table.tuples.len as f64, &[edge]);
            for (var, degrees) in degrees {
                let (values, greatest) = (degrees.iter().filter(|&&rows| rows > 0).count(), degrees.iter().max());
                self.add(Kind::Size, [*var].into(), values as f64, &[edge]);
                let greatest = greatest.copied().unwrap_or(0).into();
                self.add(Kind::Degree([*var].into()), edge.vars.clone(), greatest, &[edge]);
            }

            // The joined columns often determine the rest, as the ends of an edge determine its timestamp.
            let is_joined = |&var: &Var| graph.edges_of(var, Sign::Positive).any(|other| other.atom != edge.atom);
            let (joined, rest): (Vec<Var>, Vec<Var>) = edge.vars.intersection(vars).copied().partition(is_joined);
            if joined.len() > 1 && !rest.is_empty() {
                let (keys, grouping) = group(table.tuples.select(&joined)?, exec)?;
                let rows = Column::new(0, keys.len, grouping.into_labels(table.tuples.len, exec)?).counts(exec)?;
                let greatest = rows.iter().copied().max().unwrap_or(0).into();
                self.add(Kind::Degree(joined.into_iter().collect()), edge.vars.clone(), greatest, &[edge]);
            }
        }

        for [(a, of_a), (b, of_b)] in edges.iter().zip(&degrees).array_combinations() {
            for ((shared, of_a), (_, of_b)) in of_a.iter().cartesian_product(of_b).filter(|(a, b)| a.0 == b.0) {
                exec.work(of_a.len())?;
                let rows: u64 = of_a.iter().zip(of_b.iter()).map(|(&a, &b)| u64::from(a) * u64::from(b)).sum();
                for first in [a, b] {
                    let kind = Kind::Join { first: first.vars.clone(), shared: *shared };
                    self.add(kind, &a.vars | &b.vars, rows as f64, &[a, b]);
                }
            }
        }
        Ok(())
    }

    /// Records a constraint on `edges`, or lowers the one of the same kind.
    fn add(&mut self, kind: Kind, vars: VarSet, rows: f64, edges: &[&Edge]) {
        let negations = edges.iter().filter(|edge| edge.sign == Sign::Negative).map(|edge| edge.atom).collect();
        let is_same = |own: &&mut Constraint| own.kind == kind && own.vars == vars && own.negations == negations;
        match self.constraints.iter_mut().find(is_same) {
            Some(own) => own.rows = own.rows.min(rows),
            None => self.constraints.push(Constraint { kind, vars, rows, negations }),
        }
    }

    /// Returns for each code of `var` whether more than `threshold` rows of some table of `product` have it.
    pub fn heavy(&mut self, product: &Product, var: Var, threshold: u32, exec: &ExecContext) -> Result<Buffer<bool>> {
        let degrees = self.degrees(&product.tables().filter(|table| table.tuples.has(var)).collect_vec(), exec)?;
        let all = degrees.iter().flatten().filter(|(own, _)| *own == var).map(|(_, degrees)| degrees).collect_vec();
        exec.tabulate(product.column(var)?.domain, |code| all.iter().any(|degrees| degrees[code] > threshold))
    }
}
