//! Chooses the order in which the nested loop binds its variables.
//!
//! **Idea.** Try a few first variables. From each, greedily add the variable that is expected to leave the fewest
//! prefixes, and choose the order with the least work in total. A prefix is more likely to hold a common value than a
//! rare one, so the estimate of a table's fan-out is weighted towards its common values.
//!
//! **Invariant.** A variable that shares no table with the earlier ones, and so makes a cross product, is chosen only
//! when every remaining variable would.
//!
//! **Cost.** One histogram of each column, and then time polynomial in the size of the query.

use crate::parallel;
use crate::{ExecContext, Result, Tuples, Var};

/// The greatest number of first variables that are tried.
const MAX_STARTS: usize = 8;

struct ColumnStats {
    var: Var,
    /// The number of distinct values.
    values: f64,
    /// The number of equally common values with which two random rows would agree as often as they do in this column.
    /// Skew makes it smaller than `values`.
    effective_values: f64,
}

struct TableStats {
    rows: f64,
    columns: Vec<ColumnStats>,
}

/// The estimated effect on each prefix of binding one more variable. The least estimate is the best.
#[derive(PartialEq, PartialOrd)]
struct Estimate {
    is_cross_product: bool,
    /// The number of extensions of a prefix.
    extensions: f64,
    /// The work of finding them.
    steps: f64,
}

/// Returns all the variables of `tables`, in the order in which to bind them.
pub fn variable_order(tables: &[Tuples], exec: &ExecContext) -> Result<Vec<Var>> {
    let stats = parallel::try_map(tables.iter(), |table| TableStats::of(table, exec))?;
    let mut vars: Vec<Var> = tables.iter().flat_map(Tuples::vars).collect();
    // The variables that most tables share are tried first.
    vars.sort_by_cached_key(|&var| (std::cmp::Reverse(tables.iter().filter(|table| table.has(var)).count()), var));
    vars.dedup();
    let orders = (0..vars.len().min(MAX_STARTS)).map(|start| greedy(&stats, vars.clone(), start));
    Ok(orders.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(order, _)| order).unwrap_or_default())
}

/// Returns an order of `rest` that begins with `rest[next]`, and the number of steps that it is expected to take.
fn greedy(stats: &[TableStats], mut rest: Vec<Var>, mut next: usize) -> (Vec<Var>, f64) {
    let (mut order, mut prefixes, mut steps) = (Vec::new(), 1.0, 0.0);
    loop {
        let taken = Estimate::of(rest[next], stats, &order);
        order.push(rest.remove(next));
        steps += prefixes * taken.steps;
        prefixes *= taken.extensions;
        let estimates = rest.iter().map(|&var| Estimate::of(var, stats, &order)).enumerate();
        match estimates.reduce(|best, other| if other.1 < best.1 { other } else { best }) {
            Some((best, _)) => next = best,
            None => return (order, steps),
        }
    }
}

impl TableStats {
    fn of(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        let (rows, mut columns) = (table.len as f64, Vec::new());
        for column in &table.columns {
            let tally = |(values, pairs): (u32, u64), &count: &u32| {
                (values + u32::from(count > 0), pairs + u64::from(count).pow(2))
            };
            let (values, pairs) = column.counts(exec)?.iter().fold((0, 0), tally);
            columns.push(ColumnStats {
                var: column.var,
                values: values.into(),
                effective_values: rows * rows / pairs as f64,
            });
        }
        Ok(Self { rows, columns })
    }
}

impl Estimate {
    /// Estimates the binding of `var` after the variables `bound`, assuming that the tables are independent.
    fn of(var: Var, stats: &[TableStats], bound: &[Var]) -> Self {
        let (mut is_cross_product, mut candidates, mut domain) = (true, Vec::new(), 1f64);
        for table in stats {
            let Some(own) = table.columns.iter().find(|column| column.var == var) else { continue };
            let given = || table.columns.iter().filter(|column| bound.contains(&column.var));
            let prefixes: f64 = given().map(|column| column.effective_values).product();
            is_cross_product &= given().next().is_none();
            candidates.push(own.values.min((table.rows / prefixes).max(1.0)));
            domain = domain.max(own.values);
        }
        let fewest = candidates.iter().copied().fold(f64::INFINITY, f64::min);
        let extensions = domain * candidates.iter().map(|count| count / domain).product::<f64>();
        // The work is to enter the prefix in each table, to try the candidates, and to copy the extensions out.
        Self {
            is_cross_product,
            extensions,
            steps: (1.0 + fewest) * candidates.len() as f64 + extensions * bound.len() as f64,
        }
    }
}
