//! Picks a few rows of each group, without enumerating the rest.
//!
//! **Idea.** Build the same chains as for enumeration, but in a semiring, and keep the weight of every segment. That
//! weight is the sum over all the result rows that go through the segment. Getting from a group to one of its rows then
//! takes one search in each level, where enumeration would follow skip links.
//!
//! | Module | Semiring | Searches for |
//! |---|---|---|
//! | `any_k` | min-plus | the cheapest segment, which gives the first rows in an order |
//! | `direct_access` | counting | the segment that has the j-th row, which gives a page, a quantile or a sample |
//! | `weighted` | sums of floats | a segment at random, in proportion to its weight, which gives a sample by weight |
//!
//! Often a group is just one sorted list less the rows that it excludes, as "the products that this customer has not
//! bought" are. Its rows are then picked in bulk, by the arithmetic of `survivors`.
//!
//! **Invariant.** The terms that a chain leaves out have the same value for all the segments of a key, so a search does
//! not need them.
//!
//! **Cost.** Preprocessing costs as much as an aggregate. Each row that is picked then takes a logarithm.

mod any_k;
mod cursor;
mod direct_access;
mod distribution;
mod group_sizes;
mod prepare;
mod range_min;
mod selection;
mod shuffle;
mod stage;
mod survivors;
mod weighted;

use std::sync::Arc;

pub use any_k::{AnyK, Costs};
pub use group_sizes::GroupSizes;
pub use selection::{RowNumbering, RowSelection, Ties};
pub use survivors::Survivors;

use self::stage::Stage;
use crate::columns::source::Source;
use crate::linear::chain::Span;
use crate::linear::eliminate::{PositionOrder, Product};
use crate::semiring::Algebra;
use crate::terms::evaluate::Evaluator;
use crate::{Buffer, Enumeration, ExecContext, Result, Table, Term, Tuples, Var, WeightColumn, Weights};

/// Says where a picked row stands in its group.
#[derive(Clone, Copy)]
pub struct Placement {
    /// The row's place among the picked rows of its group, counted from 1.
    pub place: u64,
    /// For a sample, the value that the row was sorted by, which is `random()` or `-ln(random()) / weight`. For a
    /// quantile, how far the percentile lies from the first picked row towards the second.
    pub fraction: f64,
}

/// The [`Placement`] of each row in a batch, by column.
#[derive(Default)]
pub struct Placements {
    /// The place of each row.
    pub places: Vec<u64>,
    /// The fraction of each row.
    pub fractions: Vec<f64>,
}

impl Placements {
    #[inline]
    fn len(&self) -> usize {
        self.places.len()
    }

    #[inline]
    fn push(&mut self, placement: Placement) {
        self.places.push(placement.place);
        self.fractions.push(placement.fraction);
    }

    /// Appends `count` rows that have the next places after `last`, and all the same `fraction`.
    #[inline]
    fn extend(&mut self, last: u64, count: usize, fraction: f64) {
        self.places.extend(last + 1..last + 1 + count as u64);
        self.fractions.resize(self.places.len(), fraction);
    }
}

/// A branch in which only the free variables are left.
pub struct ReducedBranch {
    pub product: Product,
    /// The leaves whose values are picked within each group, in the order of elimination.
    pub ranked: Vec<Vec<Var>>,
    /// How to enumerate the groups.
    pub enumeration: Enumeration,
}

/// A batch of picked rows.
type Picked = (Tuples, Placements);

/// A way to pick rows from each group. [`CostWord::top_k`](crate::CostWord::top_k) and [`RowNumbering::ranking`] make
/// one, and [`Answer::new`](crate::Answer::new) takes it.
pub trait Ranking {
    /// Preprocesses `branches`, which must be disjoint, and returns the picked rows lazily.
    #[doc(hidden)]
    fn pick(
        self: Box<Self>,
        branches: Vec<ReducedBranch>,
        sizes: Option<GroupSizes>,
        exec: &ExecContext,
    ) -> Result<Box<dyn Source<Picked>>>;
}

impl<M: Search> Ranking for M {
    fn pick(
        self: Box<Self>,
        branches: Vec<ReducedBranch>,
        sizes: Option<GroupSizes>,
        exec: &ExecContext,
    ) -> Result<Box<dyn Source<Picked>>> {
        prepare::pick(*self, branches, sizes, exec)
    }
}

type Value<S> = <<S as Search>::Algebra as Algebra>::Value;

/// The parts in which the rankings differ.
trait Search: Sized + Send + Sync + 'static {
    type Algebra: Algebra;
    /// The weights of the segments at one depth of a chain, prepared for searching.
    type Searchable: Send + Sync;
    /// The progress of the search in one group.
    type State: Default + Send;

    /// The memory that a [`Searchable`](Self::Searchable) takes for each segment.
    const BYTES_PER_SEGMENT: usize;

    fn algebra(&self) -> &Self::Algebra;

    /// Splits the rows into disjoint cases. Each case is given as the terms that select its rows and set their weights.
    fn cases(&self) -> Vec<Vec<Term>>;

    /// Calls `work` with the order in which this search needs the positions of a chain.
    fn with_order<T>(&self, exec: &ExecContext, work: impl FnOnce(PositionOrder) -> T) -> T;

    /// Returns the variable whose code the search reads from a [`Row`], if there is one beside the grouping variables.
    fn read_var(&self) -> Option<Var> {
        None
    }

    /// Prepares the weights of some `segments` for searching. For the pivot, `starts` holds the first of each key.
    fn searchable(segments: &[Value<Self>], starts: Option<&[u32]>) -> Self::Searchable;

    /// Begins the group whose codes are in `row`.
    fn start(&self, parts: &[Part<Self>], group: Group<Value<Self>>, state: &mut Self::State, row: &mut Row);

    /// Picks the next rows of a group that is one `list`, as [`next`](Self::next) would. If it leaves room in `picks`,
    /// it is not called again for this group, and `next` goes on from there.
    fn next_of_list(&self, list: &List<Self>, state: &mut Self::State, picks: &mut Picks);

    /// Writes the group's next row into `row`. Returns `None` once the group has no more rows to pick.
    fn next(&self, parts: &[Part<Self>], state: &mut Self::State, row: &mut Row) -> Option<Placement>;

    /// Returns the memory that `state` takes.
    fn bytes(state: &Self::State) -> usize;
}

/// One case of one branch. The parts of a query are disjoint.
struct Part<M: Search> {
    /// The chains, in the order in which a row is built from them.
    stages: Vec<Stage<M>>,
    /// Gives the part's total for each group.
    totals: Arc<Evaluator>,
}

/// What is known of a group before its search begins.
struct Group<'a, W> {
    /// Each part that has rows in the group, with its total.
    totals: &'a [(usize, W)],
    /// The last place that the group's own [size](GroupSizes) allows.
    last_place: u64,
}

/// A group whose rows are the survivors of one key, in a part that has only one stage.
struct List<'a, M: Search> {
    stage: &'a Stage<M>,
    span: Span,
    survivors: Survivors<'a>,
}

/// The rows that are being picked from a [`List`].
#[derive(Default)]
struct Picks {
    positions: Vec<u32>,
    /// The placements of the whole batch, which end with those of `positions`.
    placements: Placements,
    /// The number of positions that fill the batch.
    room: usize,
    /// See [`Row::draws`].
    draws: usize,
}

impl Picks {
    #[inline]
    fn has_room(&self) -> bool {
        self.positions.len() < self.room
    }
}

/// The result row that is being built.
struct Row {
    /// The variables, starting with the grouping variables.
    vars: Arc<[Var]>,
    /// The number of grouping variables.
    grouped: usize,
    /// The code of each variable.
    codes: Vec<u32>,
    /// The draws that a sample by weight has made, rejected or not, and that are still to be counted as work.
    draws: usize,
}

/// Returns a term that gives each code of `var` its entry of `weights`.
fn weight_term<A: Algebra>(algebra: &A, var: Var, weights: Arc<Buffer<A::Value>>, exec: &ExecContext) -> Result<Term> {
    let tuples = Tuples::every_code(var, weights.len(), exec)?;
    let weights = Weights(vec![WeightColumn::shared(algebra, weights)]);
    Ok(Term::Positive(Table { distinct: true, ..Table::bag(tuples, weights) }))
}
