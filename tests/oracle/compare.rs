//! Compares each engine's answer with SQLite's, or with the first engine's where SQLite has none.

use std::fmt::Write;
use std::path::Path;

use nonesuch::{Engine, Report};
use rusqlite::Connection;

use crate::bag::Bag;
use crate::generate::{Case, Generator, Topic, for_sqlite, for_us};
use crate::run::{QUERIES_PER_DATABASE, Run, Trial};
use crate::subject::Subject;

/// How many queries are explained, to see whether the generator makes the kind of block that it is meant to.
const QUERIES_EXPLAINED: usize = 50;

/// Fails unless all answers agree, and a tenth of the explained queries have a block that passes `is_target`.
pub fn check(topic: Topic, is_target: Option<fn(&Report) -> bool>) {
    let mut comparison = Comparison { topic, run: Run::new(format!("{topic:?}")), export: String::new() };
    let mut on_target = Vec::new();
    for seed in Run::seeds(if matches!(topic, Topic::Types | Topic::Comparisons | Topic::Ranks) { 120 } else { 80 }) {
        let Trial { mut random, shape, tables, mut subject } = Trial::new(topic, seed);
        let (sqlite, tables) = (Connection::open_in_memory().unwrap(), for_sqlite(&tables).unwrap());
        sqlite.execute_batch(&tables).unwrap();
        writeln!(comparison.export, "{{\"tables\": {tables:?}}}").unwrap();

        for _ in 0..QUERIES_PER_DATABASE {
            let Case { change, query } = Generator::new(&shape, &mut random).case(topic);
            let sql = for_us(&query);
            if let Some(change) = &change {
                sqlite.execute_batch(&for_sqlite(change).unwrap()).unwrap_or_else(|error| panic!("{error}\n{change}"));
                if let Err(error) = subject.execute(&for_us(change)) {
                    comparison.run.report(seed, &subject, Engine::Auto, &sql, &error.to_string());
                    break;
                }
            }
            if let Some(is_target) = is_target
                && on_target.len() < QUERIES_EXPLAINED
            {
                on_target.push(subject.database.explain(&sql, &[]).is_ok_and(|reports| reports.iter().any(is_target)));
            }

            let expected = for_sqlite(&query).map(|sql| Bag::of_sqlite(&sqlite, &sql));
            // After a wrong change the two databases differ for good.
            if !comparison.engines_agree(seed, &subject, &sql, expected) && change.is_some() {
                break;
            }
        }
    }

    comparison.finish();
    let hits = on_target.iter().filter(|&&hit| hit).count();
    assert!(hits * 10 >= on_target.len(), "only {hits} of {} queries have the block that is tested", on_target.len());
}

struct Comparison {
    topic: Topic,
    run: Run,
    /// The tables, and the queries that SQLite cannot answer with our rows, as JSON lines for `against_duckdb.py`.
    export: String,
}

impl Comparison {
    /// Runs `sql` on the next engines, and reports the first that is wrong. Without `expected`, the first is trusted.
    fn engines_agree(&mut self, seed: u64, subject: &Subject, sql: &str, mut expected: Option<Bag>) -> bool {
        let tolerance = self.topic.tolerance();
        for engine in self.run.next_query() {
            let fault = match (subject.rows(engine, sql), &expected) {
                (Err(error), _) => error.to_string(),
                (Ok(got), Some(expected)) if got.is_same(expected, tolerance) => continue,
                (Ok(got), Some(expected)) => format!("got {got:?}, not {expected:?}"),
                (Ok(got), None) => {
                    let line = format!("{{\"query\": {sql:?}, \"rows\": {got:?}, \"tolerance\": {tolerance:e}}}");
                    writeln!(self.export, "{line}").unwrap();
                    expected = Some(got);
                    continue;
                }
            };
            self.run.report(seed, subject, engine, sql, &fault);
            return false;
        }
        self.run.count_rows(expected.map_or(0, |rows| rows.0.len()));
        true
    }

    fn finish(self) {
        if let Some(folder) = std::env::var_os("NONESUCH_EXPORT") {
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(Path::new(&folder).join(format!("{:?}.jsonl", self.topic)), self.export).unwrap();
        }
        self.run.finish();
    }
}
