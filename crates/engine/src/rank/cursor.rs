//! Runs a search over one group after another, and collects the picked rows into batches.

use std::sync::Arc;

use super::group_sizes::last_places;
use super::stage::slot;
use super::{Group, List, Part, Picked, Picks, Row, Search};
use crate::columns::source::{Pending, Source, ready};
use crate::compare::dyadic::FIRST_NODE_VAR;
use crate::linear::lookup::Lookup;
use crate::terms::evaluate::Evaluator;
use crate::{Column, ExecContext, Lease, Result, SelectionMask, Tuples, Var, Weights};

/// The result of preprocessing, which all the cursors of a query share.
pub(super) struct Prepared<M: Search> {
    pub search: M,
    pub parts: Vec<Part<M>>,
    /// The leaves that are looked up for each group before it is searched, and for each picked row afterwards.
    pub before: Vec<Lookup>,
    pub after: Vec<Lookup>,
    /// If each group has its own size, an evaluator of that size for each branch.
    pub greatest_sizes: Vec<Evaluator>,
    /// The variables of a [`Row`].
    pub vars: Arc<[Var]>,
    /// The number of grouping variables, which come first in `vars`.
    pub grouped: usize,
    /// For each variable of a [`Row`], its index there and an empty column of it.
    pub columns: Vec<(usize, Column)>,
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
    /// The part whose [`List`] the current group is, as long as rows are picked from that.
    listed_part: Option<usize>,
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
        let groups = prepared.before.iter().try_fold(groups, |groups, lookup| lookup.extend(groups, &prepared.exec))?;
        let row = Row {
            vars: Arc::clone(&prepared.vars),
            grouped: prepared.grouped,
            codes: vec![0; prepared.vars.len()],
            draws: 0,
        };
        let (prepared, state, _lease) = (Arc::clone(prepared), Default::default(), Lease::default());
        Ok(Box::new(Self { prepared, groups, totals, last_places, started: 0, listed_part: None, state, row, _lease }))
    }

    /// Picks rows from the current group, if that is a list in `part`, and appends their codes to `codes`.
    #[inline]
    fn pick_from_list(&mut self, part: usize, picks: &mut Picks, codes: &mut [Vec<u32>]) {
        let Prepared { search, parts, columns, exec, .. } = &*self.prepared;
        let [stage] = &parts[part].stages[..] else { return };
        let span = stage.enter(&self.row.codes);
        let Some(survivors) = stage.survivors(&span) else { return };

        picks.positions.clear();
        picks.room = exec.batch_size - picks.placements.len();
        search.next_of_list(&List { stage, span, survivors }, &mut self.state, picks);
        self.listed_part = if picks.has_room() { None } else { Some(part) };
        for (codes, &(slot, _)) in codes.iter_mut().zip(columns) {
            match stage.codes(slot) {
                Some(values) => codes.extend(picks.positions.iter().map(|&position| values[position as usize])),
                None => codes.resize(picks.placements.len(), self.row.codes[slot]),
            }
        }
    }
}

impl<M: Search> Source<Picked> for Cursor<M> {
    fn next(&mut self) -> Result<Option<Pending<Picked>>> {
        let (prepared, totals) = (Arc::clone(&self.prepared), self.totals.clone());
        let Prepared { search, parts, after, vars, columns, exec, .. } = &*prepared;
        let totals = totals.iter().map(|(live, weights)| Ok((live, weights.0[0].values::<M::Algebra>()?)));
        let totals = totals.collect::<Result<Vec<_>>>()?;
        let group_slots: Vec<usize> = self.groups.columns.iter().map(|column| slot(vars, column.var)).collect();

        let (mut codes, mut picks, mut own_totals) = (vec![Vec::new(); columns.len()], Picks::default(), Vec::new());
        while picks.placements.len() < exec.batch_size {
            if let Some(part) = self.listed_part.take() {
                self.pick_from_list(part, &mut picks, &mut codes);
            } else if let Some(placement) = search.next(parts, &mut self.state, &mut self.row) {
                codes.iter_mut().zip(columns).for_each(|(codes, (slot, _))| codes.push(self.row.codes[*slot]));
                picks.placements.push(placement);
            } else if self.started < self.groups.len {
                let group = self.started;
                for (&slot, column) in group_slots.iter().zip(&self.groups.columns) {
                    self.row.codes[slot] = column.codes[group];
                }
                let totals = totals.iter().enumerate().filter(|(_, (live, _))| live.get(group));
                own_totals.clear();
                own_totals.extend(totals.map(|(part, (_, weights))| (part, weights.get(group).clone())));
                let group = Group { totals: &own_totals, last_place: self.last_places[group] };
                search.start(parts, group, &mut self.state, &mut self.row);
                self.listed_part = if let [(part, _)] = own_totals[..] { Some(part) } else { None };
                self.started += 1;
            } else {
                break;
            }
        }
        exec.work(picks.draws + std::mem::take(&mut self.row.draws))?;

        // The old reservation is released first, so that the memory is not counted twice.
        self._lease = Lease::default();
        self._lease = exec.reserve(M::bytes(&self.state))?;
        if picks.placements.places.is_empty() {
            return Ok(None);
        }
        let columns = columns.iter().zip(codes).map(|((_, column), codes)| Ok(column.with_codes(exec.adopt(codes)?)));
        let tuples = Tuples { columns: columns.collect::<Result<_>>()?, len: picks.placements.len() };
        let mut tuples = after.iter().try_fold(tuples, |tuples, lookup| lookup.extend(tuples, exec))?;
        tuples.columns.retain(|column| column.var < FIRST_NODE_VAR);
        ready((tuples, picks.placements))
    }
}
