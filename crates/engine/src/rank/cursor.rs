//! Runs a search over one group after another, and collects the picked rows into batches.

use std::sync::Arc;

use super::group_sizes::last_places;
use super::{Group, Part, Picked, Row, Search};
use crate::columns::source::{Pending, Source, ready};
use crate::terms::evaluate::Evaluator;
use crate::{Column, ExecContext, Lease, Result, SelectionMask, Tuples, Var, Weights};

/// The result of preprocessing, which all the cursors of a query share.
pub(super) struct Prepared<M: Search> {
    pub search: M,
    pub parts: Vec<Part<M>>,
    /// If each group has its own size, an evaluator of that size for each branch.
    pub greatest_sizes: Vec<Evaluator>,
    /// The variables of a [`Row`].
    pub vars: Arc<[Var]>,
    /// The number of grouping variables, which come first in `vars`.
    pub grouped: usize,
    /// For each variable of the answer, its index in a [`Row`] and an empty column of it.
    pub output: Vec<(usize, Column)>,
    pub exec: ExecContext,
}

/// Yields the rows that are picked from one morsel of groups.
pub(super) struct Cursor<M: Search> {
    prepared: Arc<Prepared<M>>,
    groups: Tuples,
    /// For each part, the groups in which it has rows, and its total in each.
    totals: Vec<(SelectionMask, Weights)>,
    /// For each group, the last place that its own size allows.
    last_places: Vec<u64>,
    /// The number of `groups` that have been begun.
    started: usize,
    state: M::State,
    row: Row,
    /// Reserves the memory of `state`.
    _lease: Lease,
}

impl<M: Search> Cursor<M> {
    pub fn over(groups: Tuples, prepared: &Arc<Prepared<M>>) -> Result<Box<dyn Source<Picked>>> {
        let totals =
            prepared.parts.iter().map(|part| part.totals.at(&groups, &prepared.exec)).collect::<Result<_>>()?;
        let last_places = last_places(&prepared.greatest_sizes, &groups, &prepared.exec)?;
        let groups = groups.select(&prepared.vars[..prepared.grouped])?;
        let row = Row {
            vars: Arc::clone(&prepared.vars),
            grouped: prepared.grouped,
            codes: vec![0; prepared.vars.len()],
            draws: 0,
        };
        let (prepared, state, _lease) = (Arc::clone(prepared), Default::default(), Lease::default());
        Ok(Box::new(Self { prepared, groups, totals, last_places, started: 0, state, row, _lease }))
    }
}

impl<M: Search> Source<Picked> for Cursor<M> {
    fn next(&mut self) -> Result<Option<Pending<Picked>>> {
        let Prepared { search, parts, output, exec, .. } = &*self.prepared;
        let totals = self.totals.iter().map(|(live, weights)| Ok((live, weights.0[0].values::<M::Algebra>()?)));
        let totals = totals.collect::<Result<Vec<_>>>()?;

        let (mut columns, mut placements) = (vec![Vec::new(); output.len()], Vec::new());
        while placements.len() < exec.batch_size {
            if let Some(placement) = search.next(parts, &mut self.state, &mut self.row) {
                columns.iter_mut().zip(output).for_each(|(codes, (slot, _))| codes.push(self.row.codes[*slot]));
                placements.push(placement);
            } else if self.started < self.groups.len {
                let group = self.started;
                for (code, column) in self.row.codes.iter_mut().zip(&self.groups.columns) {
                    *code = column.codes[group];
                }
                let totals = totals.iter().enumerate().filter(|(_, (live, _))| live.get(group));
                let totals = totals.map(|(part, (_, weights))| (part, weights.get(group).clone())).collect();
                let group = Group { totals, last_place: self.last_places[group] };
                search.start(parts, group, &mut self.state, &mut self.row);
                self.started += 1;
            } else {
                break;
            }
        }

        exec.work(std::mem::take(&mut self.row.draws))?;

        // The old reservation is released first, so that the memory is not counted twice.
        self._lease = Lease::default();
        self._lease = exec.reserve(M::bytes(&self.state))?;
        let columns = output.iter().zip(columns).map(|((_, column), codes)| Ok(column.with_codes(exec.adopt(codes)?)));
        let tuples = Tuples { columns: columns.collect::<Result<_>>()?, len: placements.len() };
        if placements.is_empty() { Ok(None) } else { ready((tuples, placements)) }
    }
}
