//! Sorts a pivot and its layers into a [`Chain`].
//!
//! The layers are sorted from the widest down, because each needs the rows of the one above as break points. They are
//! then turned into levels from the narrowest up, because each needs the support of the one below.

use std::sync::Arc;

use itertools::Itertools;

use super::{Chain, Layer, Level, POSITION};
use crate::columns::group::{Grouping, group, sorted_rows};
use crate::columns::index::Index;
use crate::columns::runs::{run, run_of_each_row};
use crate::compare::restriction::RangeRestriction;
use crate::terms::evaluate::Evaluator;
use crate::{Buffer, Column, ExecContext, RankEncoding, Result, SelectionMask, Table, Term, Tuples, Var, Weights};

/// A temporary variable that holds the number of a row's key in the pivot.
const PIVOT_KEY: Var = Var::MAX - 2;

/// A layer that is sorted and has its break points. Its columns are the variables that the pivot lacks, followed by
/// [`POSITION`].
struct SortedLayer {
    table: Table,
    factors: Vec<Term>,
    inherited: SelectionMask,
    parent_row: Arc<Buffer<u32>>,
    /// Whether the chain's comparison restricts this layer.
    is_restricted: bool,
}

impl Chain {
    /// Returns a chain with no levels yet. The positions of each key are in the order of the codes of `vars`.
    pub fn new(pivot: Table, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        let key_vars = pivot.tuples.vars_except(vars);
        let pivot = pivot.project_live(&[&key_vars, vars].concat(), exec)?;
        let keyed = pivot.tuples.select(&key_vars)?;
        let starts = keyed.run_starts(exec)?;
        let keys = keyed.gather(&starts[..starts.len() - 1], exec)?;
        Ok(Self { vars: vars.to_vec(), pivot, keys, starts, levels: Vec::new() })
    }

    /// Sorts the positions of each key by `orders`. The chain must have no levels yet.
    pub fn sort_by(&mut self, orders: &[&RankEncoding], exec: &ExecContext) -> Result<()> {
        let len = self.pivot.tuples.len;
        if orders.is_empty() || self.is_determined() {
            return Ok(());
        }
        let mut columns = vec![Column::new(0, self.keys.len, run_of_each_row(&self.starts, exec)?)];
        for (order, number) in orders.iter().zip(1..) {
            columns.push(Column::new(number, order.size, order.of(&self.pivot.tuples, exec)?));
        }
        self.pivot = self.pivot.gather(&sorted_rows(Tuples { columns, len }, exec)?, exec)?;
        Ok(())
    }

    /// Adds a level for each of `layers`, which come widest first. If there is a `restriction`, one of the layers must
    /// have its key.
    pub fn add_levels(
        &mut self,
        layers: Vec<Layer>,
        restriction: Option<&RangeRestriction>,
        ones: &Weights,
        exec: &ExecContext,
    ) -> Result<()> {
        for layer in self.sort_layers(layers, restriction, exec)?.into_iter().rev() {
            let is_restricted = layer.is_restricted;
            self.levels.push(self.next_level(layer, ones, exec)?);
            if is_restricted && let Some(restriction) = restriction {
                restriction.apply(self, exec)?;
            }
        }
        Ok(())
    }

    /// Sorts each of `layers`, widest first, together with the rows of the layer above it.
    fn sort_layers(
        &self,
        layers: Vec<Layer>,
        mut restriction: Option<&RangeRestriction>,
        exec: &ExecContext,
    ) -> Result<Vec<SortedLayer>> {
        let has_rows = layers.iter().any(|layer| layer.table.tuples.len > 0);
        let index = if has_rows { Some(Index::new(&self.pivot.tuples, exec)?) } else { None };

        // Sorting by the variables of the narrower layers first keeps the parents of neighbouring keys close together.
        let pivot_vars = self.pivot.tuples.vars();
        let beyond = layers.iter().rev().flat_map(|layer| layer.table.tuples.vars_except(&pivot_vars));
        let order = beyond.unique().chain([POSITION]).collect_vec();

        let mut sorted: Vec<SortedLayer> = Vec::new();
        for Layer { mut table, factors } in layers {
            // Replace the pivot's variables by a position. A row that the pivot lacks has nothing to override.
            let key = table.tuples.vars_except(&self.vars);
            let positions = match &index {
                Some(index) => index.find(&table.tuples, exec)?,
                None => exec.adopt(Vec::new())?,
            };
            let in_pivot = SelectionMask::found(&positions, exec)?;
            table.tuples.columns.push(Column::new(POSITION, self.pivot.tuples.len, positions));
            let vars = order.iter().copied().filter(|&var| table.tuples.has(var)).collect_vec();
            table.tuples = table.tuples.select(&vars)?;
            let mut table = table.filter(&in_pivot, exec)?;

            let restriction = restriction.take_if(|restriction| restriction.has_key(&key));
            if let Some(restriction) = restriction {
                table = table.with_dead(restriction.fences.clone(), exec)?;
            }

            let (table, inherited) = match sorted.last_mut() {
                None => (table.project(&vars, exec)?, SelectionMask::None),
                Some(above) => with_break_points(table, above, exec)?,
            };
            let parent_row = Arc::clone(&table.tuples.column(POSITION)?.codes);
            sorted.push(SortedLayer { table, factors, inherited, parent_row, is_restricted: restriction.is_some() });
        }
        Ok(sorted)
    }

    /// Turns `layer` into the level that goes on top of the chain.
    fn next_level(&self, layer: SortedLayer, ones: &Weights, exec: &ExecContext) -> Result<Level> {
        let SortedLayer { table, factors, inherited, parent_row, .. } = layer;
        let Table { mut tuples, mut live, weights: own_weights, .. } = table;
        let position = Arc::clone(&tuples.column(POSITION)?.codes);
        tuples.columns.pop();

        // A key of the level consists of the layer's own variables and a key of the pivot.
        let key_of_position = run_of_each_row(&self.starts, exec)?;
        let mut keyed = tuples.clone();
        if self.keys.len > 1 {
            keyed.columns.push(Column::new(PIVOT_KEY, self.keys.len, exec.gather(&key_of_position, &position)?));
        }
        let starts = keyed.run_starts(exec)?;
        drop(keyed);
        let firsts = &starts[..starts.len() - 1];
        let pivot_key = exec.gather(&key_of_position, &exec.gather(&position, firsts)?)?;
        let mut keys = tuples.gather(firsts, exec)?;
        drop(tuples);
        keys.columns.extend(self.keys.gather(&pivot_key, exec)?.columns);

        let below = self.levels.last();
        let parent_key = match below {
            None => pivot_key,
            Some(below) => exec.gather(&run_of_each_row(&below.starts, exec)?, &exec.gather(&parent_row, firsts)?)?,
        };

        // Find the rows that have support. A break point has it if its parent row does, and μ does at its key.
        let (factor_live, factor) = Evaluator::new(factors.clone(), ones, exec)?.at(&keys, exec)?;
        let parent_live = below.map_or(Ok(SelectionMask::All), |below| below.live.gather(&parent_row, exec))?;
        if !matches!(inherited, SelectionMask::None) {
            let factor_live = factor_live.gather(&run_of_each_row(&starts, exec)?, exec)?;
            let is_live =
                |row| if inherited.get(row) { factor_live.get(row) && parent_live.get(row) } else { live.get(row) };
            live = SelectionMask::tabulate(position.len(), exec, is_live)?;
        }
        // A row that fails a comparison further down is dead here too.
        if self.is_restricted() {
            live = live.and(parent_live.clone(), exec)?;
        }

        // A key has the survivors of its parent key, except that its own rows replace their parent rows.
        let survivors = exec.tabulate_runs(&starts, |key| {
            let (rows, parent) = (run(&starts, key), parent_key[key] as usize);
            let before = below.map_or_else(|| run(&self.starts, parent).len() as u32, |below| below.survivors[parent]);
            if factor_live.get(key) { before - parent_live.count(rows.clone()) + live.count(rows) } else { 0 }
        })?;
        Ok(Level {
            keys,
            starts,
            parent_key,
            survivors,
            factors,
            factor,
            position,
            parent_row,
            live,
            inherited,
            own_weights,
            open: None,
        })
    }
}

/// Sorts `table` together with a break point for each row of `above`, and records the parent of each row of `above`.
///
/// Returns the sorted table, and which of its rows are only break points.
fn with_break_points(table: Table, above: &mut SortedLayer, exec: &ExecContext) -> Result<(Table, SelectionMask)> {
    let own = table.tuples.len;
    let all = table.tuples.chain(vec![above.table.tuples.clone()], exec)?;
    let len = all.len;
    let (tuples, grouping) = group(all, exec)?;
    let labels = grouping.into_labels(len, exec)?;
    above.parent_row = Arc::new(exec.concat(&[&labels[own..]])?);

    let inherited = SelectionMask::All.in_any(&labels[..own], tuples.len, exec)?.not(exec)?;
    let (live, mut weights) = (table.live.in_any(&labels[..own], tuples.len, exec)?, table.weights.ones());
    if !matches!(table.live, SelectionMask::None) {
        weights =
            table.weights.masked(&table.live, own, exec)?.fold(&Grouping::Labels(labels), own, tuples.len, exec)?;
    }
    Ok((Table { tuples, live, weights, distinct: true }, inherited))
}
