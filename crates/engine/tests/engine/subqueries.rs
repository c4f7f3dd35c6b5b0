//! Compares both forms of a `[NOT] EXISTS` with comparisons, the predicate and the boxes, with a scan of its rows.

use std::sync::Arc;

use fastrand::Rng;
use itertools::{Itertools, iproduct};
use nonesuch_engine::*;

use crate::queries::{context, enumerate};

const KEY: Var = 0;
const X: Var = 1;
const Y: Var = 2;
const SIDES: [Var; 3] = [3, 4, 5];
/// The domain of every variable. A code is its own rank, and 0 is NULL.
const SIZE: u32 = 6;

/// A comparison of one value of each inner row with an outer variable.
#[derive(Debug)]
struct Condition {
    inner: Vec<u32>,
    outer: Var,
    inner_is_low: bool,
    strict: bool,
}

impl Condition {
    fn holds(&self, row: usize, tuple: &[u32]) -> bool {
        let (inner, outer) = (self.inner[row], tuple[self.outer]);
        let (low, high) = if self.inner_is_low { (inner, outer) } else { (outer, inner) };
        low != 0 && high != 0 && if self.strict { low < high } else { low <= high }
    }
}

#[test]
fn a_subquery_with_comparisons_agrees_with_a_scan() {
    let all = iproduct!(0..3, 0..SIZE, 0..SIZE).map(|(key, x, y)| vec![key, x, y]).collect_vec();
    for seed in 0..400 {
        let random = &mut Rng::with_seed(seed);
        let (exec, len, negated) = (context(random), random.usize(..10), random.bool());
        let keys = (0..len).map(|_| random.u32(..3)).collect_vec();
        let condition = |_| Condition {
            inner: (0..len).map(|_| random.u32(..SIZE)).collect(),
            outer: if random.bool() { X } else { Y },
            inner_is_low: random.bool(),
            strict: random.bool(),
        };
        let conditions = [0, 1].map(condition);
        let matches =
            |row: usize, tuple: &[u32]| keys[row] == tuple[KEY] && conditions.iter().all(|c| c.holds(row, tuple));
        let expected =
            all.iter().filter(|tuple| (0..len).any(|row| matches(row, tuple)) != negated).cloned().collect_vec();

        let column = |var, codes: Vec<u32>| Column::new(var, SIZE as usize, exec.adopt(codes).unwrap());
        let outer = [KEY, X, Y].map(|var| column(var, all.iter().map(|tuple| tuple[var]).collect()));
        let outer = Tuples { columns: outer.into(), len: all.len() };
        let ranks = Arc::new(exec.adopt((0..SIZE).collect()).unwrap());
        let encode = |condition: &Condition| RangeCondition {
            inner: exec.adopt(condition.inner.clone()).unwrap(),
            outer: RankEncoding { var: condition.outer, ranks: Arc::clone(&ranks), size: SIZE as usize },
            inner_is_low: condition.inner_is_low,
            strict: condition.strict,
        };
        let inner = Tuples { columns: vec![column(KEY, keys.clone())], len };
        let subquery = RangeSubquery::new(vec![(inner, conditions.iter().map(encode).collect())], &exec).unwrap();
        let positive = |tuples| Term::Positive(Table::bag(tuples, Weights::default()));

        let predicates = vec![subquery.predicate(negated, &exec).unwrap()];
        let probed = Branch { terms: vec![positive(outer.clone())], predicates, ..Branch::default() };
        assert_eq!(enumerate(vec![probed], &[KEY, X, Y], &exec), expected, "seed {seed}: {conditions:?}");

        // The sides of the boxes are enumerated too, so a tuple that lay in two boxes would come twice.
        let [first, second] = &conditions;
        let sides = match (first.outer == second.outer, first.inner_is_low == second.inner_is_low) {
            (true, true) => 1,
            (true, false) => 2,
            (false, _) => 3,
        };
        let all_keys = if negated { Some(&outer) } else { None };
        let (boxes, comparisons) = subquery.boxes(&SIDES[..sides], all_keys, &exec).unwrap();
        let joined = Branch { terms: vec![positive(outer), positive(boxes)], comparisons, ..Branch::default() };
        assert_eq!(enumerate(vec![joined], &[KEY, X, Y], &exec), expected, "seed {seed}: {conditions:?}");
    }
}
