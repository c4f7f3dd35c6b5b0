//! The order in which the nested loop binds its variables.
//!
//! **Idea.** From each of a few starts, keep taking the variable that is expected to leave the
//! fewest prefixes, and choose the order with the least work in all. A prefix is likelier to hold a
//! common value than a rare one, so a table branches by its commoner values and not by its average.
//!
//! **Invariant.** A variable that shares no table with the earlier ones comes only when all are such.
//!
//! **Cost.** One count of each column, and then polynomial in the query.

use crate::parallel;
use crate::{ExecContext, Result, Tuples, Var};

const MOST_STARTS: usize = 8;

struct Spread {
    var: Var,
    values: f64,
    /// How many equally common values would make two rows agree as often.
    effective_values: f64,
}

struct Shape {
    rows: f64,
    columns: Vec<Spread>,
}

/// What binding one more variable does to each prefix.
#[derive(PartialEq, PartialOrd)]
struct Move {
    is_cross_product: bool,
    extensions: f64,
    steps: f64,
}

pub fn variable_order(tables: &[Tuples], exec: &ExecContext) -> Result<Vec<Var>> {
    let shapes = parallel::try_map(tables.iter(), |table| Shape::of(table, exec))?;
    let mut vars: Vec<Var> = tables.iter().flat_map(Tuples::vars).collect();
    vars.sort_by_cached_key(|&var| (std::cmp::Reverse(tables.iter().filter(|table| table.has(var)).count()), var));
    vars.dedup();
    let orders = (0..vars.len().min(MOST_STARTS)).map(|start| greedy(&shapes, vars.clone(), start));
    Ok(orders.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(order, _)| order).unwrap_or_default())
}

/// An order of `rest` that begins with `rest[next]`, and its expected steps.
fn greedy(shapes: &[Shape], mut rest: Vec<Var>, mut next: usize) -> (Vec<Var>, f64) {
    let (mut order, mut prefixes, mut steps) = (Vec::new(), 1.0, 0.0);
    loop {
        let taken = Move::to(rest[next], shapes, &order);
        order.push(rest.remove(next));
        steps += prefixes * taken.steps;
        prefixes *= taken.extensions;
        let moves = rest.iter().map(|&var| Move::to(var, shapes, &order)).enumerate();
        match moves.reduce(|best, other| if other.1 < best.1 { other } else { best }) {
            Some((best, _)) => next = best,
            None => return (order, steps),
        }
    }
}

impl Shape {
    fn of(table: &Tuples, exec: &ExecContext) -> Result<Self> {
        let (rows, mut columns) = (table.len as f64, Vec::new());
        for column in &table.columns {
            let tally = |(values, pairs): (u32, u64), &count: &u32| {
                (values + u32::from(count > 0), pairs + u64::from(count).pow(2))
            };
            let (values, pairs) = column.counts(exec)?.iter().fold((0, 0), tally);
            columns.push(Spread {
                var: column.var,
                values: values.into(),
                effective_values: rows * rows / pairs as f64,
            });
        }
        Ok(Self { rows, columns })
    }
}

impl Move {
    fn to(var: Var, shapes: &[Shape], bound: &[Var]) -> Self {
        let (mut is_cross_product, mut candidates, mut domain) = (true, Vec::new(), 1f64);
        for shape in shapes {
            let Some(own) = shape.columns.iter().find(|column| column.var == var) else { continue };
            let given = || shape.columns.iter().filter(|column| bound.contains(&column.var));
            let prefixes: f64 = given().map(|column| column.effective_values).product();
            is_cross_product &= given().next().is_none();
            candidates.push(own.values.min((shape.rows / prefixes).max(1.0)));
            domain = domain.max(own.values);
        }
        let fewest = candidates.iter().copied().fold(f64::INFINITY, f64::min);
        let extensions = domain * candidates.iter().map(|count| count / domain).product::<f64>();
        // Entering a prefix in each table, trying the candidates, and copying the extensions out.
        Self {
            is_cross_product,
            extensions,
            steps: (1.0 + fewest) * candidates.len() as f64 + extensions * bound.len() as f64,
        }
    }
}
