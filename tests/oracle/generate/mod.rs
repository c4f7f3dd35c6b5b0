//! Random tables and statements, a file for each topic.
//!
//! A statement is generated once for both databases. Where their SQL differs it has `«ours¦theirs»`, as in
//! `«bool_or¦max»(x > 0)`. If SQLite cannot express a query, its side is `∅`, and our engines check each other.

mod blocks;
mod changes;
mod clauses;
mod comparisons;
mod cycles;
mod decompositions;
mod expressions;
mod floats;
mod laterals;
mod parts;
mod ranks;
mod spellings;
mod splits;
mod stacks;
mod statistics;
mod tables;
mod types;
mod windows;

use fastrand::Rng;
pub use tables::Shape;

const TABLES: usize = 4;
const KEYS: [&str; 3] = ["a", "b", "c"];

pub fn for_us(sql: &str) -> String {
    dialect(sql, true)
}

/// Returns None if SQLite cannot express `sql`.
pub fn for_sqlite(sql: &str) -> Option<String> {
    let text = dialect(sql, false);
    if text.contains('∅') { None } else { Some(text) }
}

/// Keeps one side of each `«ours¦theirs»`.
fn dialect(sql: &str, ours: bool) -> String {
    let mut text = String::new();
    // The brackets nest. This says for each open one whether its current side is kept.
    let mut shown = Vec::new();
    for character in sql.chars() {
        match character {
            '«' => shown.push(ours),
            '¦' => *shown.last_mut().unwrap() = !ours,
            '»' => _ = shown.pop(),
            _ if shown.iter().all(|&shown| shown) => text.push(character),
            _ => {}
        }
    }
    text
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Topic {
    /// Joins, NOT EXISTS and aggregates.
    Core,
    /// Negated atoms and LEFT JOINs over ever more tables.
    Chains,
    /// Every way to write a subquery, nested and under OR.
    Spellings,
    /// EXCEPT, INTERSECT, and NOT EXISTS over a join.
    Differences,
    /// Negations that close a cycle.
    Widening,
    /// Graph patterns outside the linear class, which are summed bag by bag.
    Cycles,
    /// Queries that are linear only after they have been decomposed.
    Decompositions,
    /// Grouping sets, DISTINCT aggregates, and statistics such as variance.
    Statistics,
    /// Subqueries in every clause, repeated keys and names, and constant conditions.
    Clauses,
    Laterals,
    Windows,
    /// INSERT, UPDATE and DELETE.
    Changes,
    /// Floats of very different sizes, or large and nearly equal.
    Floats,
    /// The first four topics and comparisons, on keys of every Arrow type.
    Types,
    /// Conditions that invite simplifying.
    Expressions,
    /// Operators stacked in any order.
    Stacks,
    /// `<` between tables, inside a negation and outside.
    Comparisons,
    /// The first few rows, pages and quantiles.
    Ranks,
    /// Outer joins and piecewise expressions, under every reader.
    Splits,
}

impl Topic {
    /// The topics whose statements change no table.
    pub const QUERIES: [Self; 18] = [
        Self::Expressions,
        Self::Stacks,
        Self::Windows,
        Self::Clauses,
        Self::Core,
        Self::Chains,
        Self::Spellings,
        Self::Differences,
        Self::Widening,
        Self::Cycles,
        Self::Decompositions,
        Self::Statistics,
        Self::Laterals,
        Self::Floats,
        Self::Types,
        Self::Comparisons,
        Self::Ranks,
        Self::Splits,
    ];

    /// The relative difference up to which two numbers count as the same.
    pub fn tolerance(self) -> f64 {
        // A running variance of large numbers is itself good to only so many digits.
        if self == Self::Floats { 1e-5 } else { 1e-9 }
    }
}

/// A query, and a statement to run before it.
pub struct Case {
    pub change: Option<String>,
    pub query: String,
}

pub struct Generator<'a> {
    random: &'a mut Rng,
    shape: &'a Shape,
    /// How many aliases have been made. No two tables of a statement have the same one.
    aliases: usize,
}

/// A query block in the making: the text of its FROM, the aliases in that, and the conditions of its WHERE.
#[derive(Default)]
struct Block {
    from: String,
    aliases: Vec<String>,
    conditions: Vec<String>,
}

impl Block {
    fn text(&self) -> String {
        let conditions = if self.conditions.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", self.conditions.join(" AND "))
        };
        format!("FROM {}{conditions}", self.from)
    }
}

impl<'a> Generator<'a> {
    pub fn new(shape: &'a Shape, random: &'a mut Rng) -> Self {
        Self { random, shape, aliases: 0 }
    }

    pub fn case(&mut self, topic: Topic) -> Case {
        let query = match topic {
            Topic::Core => self.core(),
            Topic::Chains => self.chain(),
            Topic::Spellings => self.spelling(),
            Topic::Differences => self.difference(),
            Topic::Widening => self.widening(),
            Topic::Cycles => self.cycle(),
            Topic::Decompositions => self.decomposable(),
            Topic::Statistics => self.statistics(),
            Topic::Clauses => self.clause(),
            Topic::Laterals => self.lateral(),
            Topic::Windows => self.windows(),
            Topic::Floats => self.floats(),
            Topic::Comparisons => self.comparisons(),
            Topic::Ranks => self.ranks(),
            Topic::Splits => self.splits(),
            Topic::Expressions => self.expressions(),
            Topic::Stacks => {
                let height = self.random.usize(2..=4);
                self.stack(height)
            }
            Topic::Changes => return self.change(),
            Topic::Types => {
                let topic =
                    self.pick(&[Topic::Core, Topic::Chains, Topic::Spellings, Topic::Differences, Topic::Comparisons]);
                return self.case(topic);
            }
        };
        Case { change: None, query }
    }

    /// A query that ends in its WHERE, and a condition that could be added to it.
    pub fn rows_and_condition(&mut self) -> (String, String) {
        let mut block = self.some_join();
        if self.chance(30) {
            self.join_laterally(&mut block, &[], 1);
        }
        block.conditions.push(if self.chance(50) { self.exists(&block.aliases, 1) } else { "true".into() });
        let condition =
            if self.chance(60) { self.predicate(&block.aliases, 1) } else { self.match_test(&block.aliases) };
        let shown = [self.key(&block.aliases), self.column(&block.aliases, &["w", "s"])];
        (format!("SELECT {} {}", shown.join(", "), block.text()), condition)
    }

    /// Rows or groups under distinct names, so that they can be a derived table.
    pub fn named_columns(&mut self) -> String {
        let block = self.block_with_negation();
        let keys = self.several(0, 2, |this| this.key(&block.aliases));
        if !keys.is_empty() && self.chance(40) {
            return format!(
                "SELECT {}{} {}",
                self.pick(&["", "DISTINCT "]),
                named("k", &keys).join(", "),
                block.text()
            );
        }
        grouped(&keys, &[self.aggregate(&block.aliases)], &block.text())
    }

    /// Like [`Self::named_columns`], but often with many rows.
    pub fn rows_or_groups(&mut self) -> String {
        if self.chance(50) { self.wide_rows() } else { self.named_columns() }
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.random.usize(..options.len())].clone()
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("x{}", self.aliases)
    }

    /// A join of one to three tables.
    fn some_join(&mut self) -> Block {
        let tables = self.pick(&[1, 2, 2, 2, 3]);
        self.join(tables, 45)
    }

    /// Calls `make` from `least` to `most` times.
    fn several(&mut self, least: usize, most: usize, mut make: impl FnMut(&mut Self) -> String) -> Vec<String> {
        (0..self.random.usize(least..=most)).map(|_| make(self)).collect()
    }
}

/// The values under the names `prefix`0, `prefix`1, ….
fn named(prefix: &str, values: &[String]) -> Vec<String> {
    values.iter().enumerate().map(|(number, value)| format!("{value} AS {prefix}{number}")).collect()
}

/// A query for the aggregates `measures` of each group of `keys`, or of all rows if there are no keys.
fn grouped(keys: &[String], measures: &[String], from: &str) -> String {
    let shown = [named("k", keys), named("m", measures)].concat().join(", ");
    let group_by = if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", keys.join(", ")) };
    format!("SELECT {shown} {from}{group_by}")
}
