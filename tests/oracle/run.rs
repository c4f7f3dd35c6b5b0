//! The bookkeeping of one test: it makes a database for each seed, and counts the queries and the faults.

use std::ops::Range;

use fastrand::Rng;
use nonesuch::Engine;

use crate::common::setting;
use crate::generate::{Shape, Topic, for_us};
use crate::subject::Subject;

pub const ENGINES: [Engine; 4] = [Engine::Auto, Engine::Linear, Engine::NestedLoop, Engine::DataFusion];
pub const QUERIES_PER_DATABASE: u64 = 10;

/// The counts of one test.
pub struct Run {
    name: String,
    pub queries: usize,
    /// How many queries gave at least one row. Agreement on empty results shows little.
    with_rows: usize,
    faults: usize,
}

/// The tables and the database that one seed gives.
pub struct Trial {
    pub random: Rng,
    pub shape: Shape,
    /// The script of the tables, in both dialects.
    pub tables: String,
    pub subject: Subject,
}

impl Trial {
    pub fn new(topic: Topic, seed: u64) -> Self {
        let (mut random, shape) = (Rng::with_seed(seed * 32 + topic as u64), Shape::new(topic, seed));
        let tables = shape.tables(&mut random);
        let in_files = seed % 3 == 2 && !matches!(topic, Topic::Changes | Topic::Types);
        let mut subject = Subject::new(&for_us(&tables), in_files, seed, &mut random);
        if !shape.key_type.is_plain() {
            subject.learn_keys(&shape.key_type.legend());
        }
        Self { random, shape, tables, subject }
    }
}

impl Run {
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), queries: 0, with_rows: 0, faults: 0 }
    }

    /// The seeds for `usual_queries` queries, unless the environment asks for others.
    pub fn seeds(usual_queries: u64) -> Range<u64> {
        let first = setting("NONESUCH_SEED", 0);
        first..first + setting("NONESUCH_QUERIES", usual_queries).div_ceil(QUERIES_PER_DATABASE)
    }

    /// The engines for the next query: the default, and the others in turn.
    pub fn next_query(&mut self) -> Vec<Engine> {
        self.queries += 1;
        let others = ENGINES[1..].iter().cycle().skip(self.queries % 3);
        ENGINES[..1].iter().chain(others).take(setting("NONESUCH_ENGINES", 2).min(4) as usize).copied().collect()
    }

    pub fn count_rows(&mut self, rows: usize) {
        self.with_rows += usize::from(rows > 0);
    }

    /// Prints a script that shows the fault.
    pub fn report(&mut self, seed: u64, subject: &Subject, engine: Engine, sql: &str, fault: &str) {
        self.faults += 1;
        let (name, number, fault) = (&self.name, self.queries, fault.replace('\n', " "));
        let script = format!("{}SET nonesuch.engine = '{engine}';\n{sql};", subject.script);
        println!("-- {name}, seed {seed}, query {number}: {fault:.600}\n{script}\n");
    }

    pub fn finish(self) {
        println!("{}: {} queries, {} with rows, {} faults", self.name, self.queries, self.with_rows, self.faults);
        assert_eq!(self.faults, 0, "wrong answers");
        assert!(self.with_rows * 3 >= self.queries, "too few queries have rows");
    }
}
