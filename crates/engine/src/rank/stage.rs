//! A chain in which a ranking searches for one row at a time.

use std::sync::{Arc, OnceLock};

use super::survivors::Survivors;
use super::{Search, Value};
use crate::columns::index::Index;
use crate::columns::runs::run;
use crate::linear::chain::{Chain, Span};
use crate::linear::sum::{SegmentWeights, WeightedChain};
use crate::semiring::Algebra;
use crate::{Buffer, ExecContext, Lease, Result, SelectionMask, Tuples, Var};

/// The top level of a chain is prepared for searching in blocks of this many keys.
const KEYS_PER_BLOCK: usize = 64;

/// The weights of a chain's segments, prepared for searching.
///
/// The top level usually has most of the segments, and a search visits few of its keys or needs none of their weights.
/// So each block of its keys is prepared when it is first searched.
pub struct Searchables<M: Search> {
    /// The pivot, and each level but the top one.
    depths: Vec<M::Searchable>,
    top: Option<SegmentWeights<M::Algebra>>,
    blocks: Vec<OnceLock<M::Searchable>>,
    /// Reserves the memory of all the blocks, since a search cannot fail.
    _lease: Lease,
}

impl<M: Search> Searchables<M> {
    pub fn new(chain: &Chain, weighted: &WeightedChain<M::Algebra>, exec: &ExecContext) -> Result<Self> {
        let segments = chain.pivot.tuples.len + chain.levels.iter().map(|level| level.segment_count()).sum::<usize>();
        exec.work(segments)?;
        let _lease = exec.reserve(segments * M::BYTES_PER_SEGMENT)?;

        let (mut depths, mut top) = (Vec::new(), None);
        for depth in 0..chain.levels.len().max(1) {
            let weights = weighted.segments(top.as_ref())?;
            depths.push(M::searchable(&weights, if depth == 0 { Some(&chain.starts) } else { None }));
            top = if chain.levels.is_empty() { None } else { Some(weighted.level_weights(depth, weights)?) };
        }
        let blocks = chain.levels.last().map_or(0, |level| level.keys.len.div_ceil(KEYS_PER_BLOCK));
        Ok(Self { depths, top, blocks: (0..blocks).map(|_| OnceLock::new()).collect(), _lease })
    }
}

/// One chain of a part. Each stage adds the variables of its leaf to the row that is being built.
pub struct Stage<M: Search> {
    pub chain: Chain,
    weights: Searchables<M>,
    /// For each level, the keys that exclude some positions, and leave the weights of the others in proportion.
    only_excludes: Vec<SelectionMask>,
    /// For each depth, an index on its keys, and the slot of each key variable in a row.
    keys: Vec<(Index, Vec<usize>)>,
    /// For each variable of the leaf, its slot in a row and its code at each position.
    values: Vec<(usize, Arc<Buffer<u32>>)>,
}

/// Returns the index of `var` in a row whose variables are `vars`.
pub fn slot(vars: &[Var], var: Var) -> usize {
    vars.iter().take_while(|&&other| other != var).count()
}

impl<M: Search> Stage<M> {
    pub fn new(chain: Chain, weights: Searchables<M>, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        let indexed =
            |keys: &Tuples| Ok((Index::new(keys, exec)?, keys.vars().iter().map(|&var| slot(vars, var)).collect()));
        let keys = std::iter::once(&chain.keys).chain(chain.levels.iter().map(|level| &level.keys));
        let keys = keys.map(indexed).collect::<Result<_>>()?;
        let values = chain.pivot.tuples.select(&chain.vars)?.columns.into_iter();
        let values = values.map(|column| (slot(vars, column.var), column.codes)).collect();

        let mut only_excludes = Vec::new();
        for level in &chain.levels {
            let has_own_weight = |row: usize| level.live.get(row) && !level.inherited.get(row);
            only_excludes.push(match (&level.open, &level.live) {
                (Some(_), _) => SelectionMask::None,
                (None, SelectionMask::None) => SelectionMask::All,
                _ => SelectionMask::tabulate(level.keys.len, exec, |key| !run(&level.starts, key).any(has_own_weight))?,
            });
        }
        Ok(Self { chain, weights, only_excludes, keys, values })
    }

    /// Returns the segments in which to search, given the `codes` that earlier stages have written. They belong to the
    /// widest level that has those codes as a key. The pivot has every key that has support.
    #[inline]
    pub fn enter(&self, codes: &[u32]) -> Span {
        let found = |(depth, (index, slots)): (usize, &(Index, Vec<usize>))| {
            Some((depth, index.find_one(|i| codes[slots[i]])?))
        };
        let (depth, key) = self.keys.iter().enumerate().rev().find_map(found).unwrap_or_default();
        self.chain.whole_span(depth, key)
    }

    /// Returns the weights of the pivot's positions.
    #[inline]
    pub fn pivot(&self) -> &M::Searchable {
        &self.weights.depths[0]
    }

    /// Returns some weights that include those of `span`, and the number of the first segment that they have.
    #[inline]
    pub fn weights(&self, span: &Span) -> (&M::Searchable, usize) {
        let Searchables { depths, top, blocks, .. } = &self.weights;
        let Some(top) = top.as_ref().filter(|_| span.depth == depths.len()) else { return (&depths[span.depth], 0) };
        let (level, first_key) = (&self.chain.levels[span.depth - 1], span.key - span.key % KEYS_PER_BLOCK);
        let first = level.segments(first_key).start;
        let prepare = || {
            let keys = first_key..level.keys.len.min(first_key + KEYS_PER_BLOCK);
            let mut weights: Vec<Value<M>> = vec![top.algebra().zero(); level.segments(keys.end - 1).end - first];
            top.fill(&self.chain, keys, &mut weights);
            M::searchable(&weights, None)
        };
        (blocks[span.key / KEYS_PER_BLOCK].get_or_init(prepare), first)
    }

    /// Returns the key of the pivot that `span` lies over, and whether the levels between them only exclude positions.
    #[inline]
    pub fn pivot_key(&self, span: &Span) -> (usize, bool) {
        let levels = self.chain.levels.iter().zip(&self.only_excludes).take(span.depth).rev();
        levels.fold((span.key, true), |(key, so_far), (level, only_excludes)| {
            (level.parent_key[key] as usize, so_far && only_excludes.get(key))
        })
    }

    /// Returns the positions that have support under the whole key `span`, if they are a range less one sorted list.
    #[inline]
    pub fn survivors(&self, span: &Span) -> Option<Survivors<'_>> {
        match (span.depth, self.chain.levels.first()) {
            (0, _) => Some(Survivors { positions: span.segments.clone(), excluded: &[] }),
            (1, Some(level)) if matches!(level.live, SelectionMask::None) && level.open.is_none() => Some(Survivors {
                positions: run(&self.chain.starts, level.parent_key[span.key] as usize),
                excluded: &level.position[run(&level.starts, span.key)],
            }),
            _ => None,
        }
    }

    /// Returns the code at each position, if the variable in `slot` belongs to the leaf.
    pub fn codes(&self, slot: usize) -> Option<&[u32]> {
        self.values.iter().find(|(own, _)| *own == slot).map(|(_, codes)| &codes[..])
    }

    /// Writes the leaf's codes at `position` into the row `codes`.
    #[inline]
    pub fn write(&self, position: usize, codes: &mut [u32]) {
        self.values.iter().for_each(|(slot, values)| codes[*slot] = values[position]);
    }
}
