//! Compares each engine's answer with SQLite's, or with the first engine's where SQLite has none.

use std::fmt::Write;
use std::path::Path;

use nonesuch::{Engine, Report};
use rusqlite::Connection;

use crate::bag::Bag;
use crate::generate::{Case, Generator, Topic, for_sqlite, for_us};
use crate::run::{QUERIES_PER_DATABASE, Run, Trial};

const QUERIES_LOOKED_AT: usize = 50;

/// Fails unless all answers agree, and `aimed_at` holds of a block in a tenth of the queries looked at.
pub fn check(topic: Topic, aimed_at: Option<fn(&Report) -> bool>) {
    // A running variance of large numbers is itself good to only so many digits.
    let tolerance = if topic == Topic::Floats { 1e-5 } else { 1e-9 };
    let (mut run, mut on_target, mut export) = (Run::new(format!("{topic:?}")), Vec::new(), String::new());
    for seed in Run::seeds(if matches!(topic, Topic::Types | Topic::Comparisons | Topic::Ranks) { 120 } else { 80 }) {
        let Trial { mut random, shape, tables, mut subject } = Trial::new(topic, seed);
        let (sqlite, tables) = (Connection::open_in_memory().unwrap(), for_sqlite(&tables).unwrap());
        sqlite.execute_batch(&tables).unwrap();
        writeln!(export, "{{\"tables\": {tables:?}}}").unwrap();

        'cases: for _ in 0..QUERIES_PER_DATABASE {
            let (Case { change, query }, engines) = (Generator::new(&shape, &mut random).case(topic), run.next_query());
            let sql = for_us(&query);
            if let Some(change) = &change {
                sqlite.execute_batch(&for_sqlite(change).unwrap()).unwrap_or_else(|error| panic!("{error}\n{change}"));
                if let Err(error) = subject.execute(&for_us(change)) {
                    run.report(seed, &subject, Engine::Auto, &sql, &error.to_string());
                    break;
                }
            }
            if let Some(aimed_at) = aimed_at.filter(|_| on_target.len() < QUERIES_LOOKED_AT) {
                on_target.push(subject.database.explain(&sql, &[]).is_ok_and(|reports| reports.iter().any(aimed_at)));
            }
            let mut wanted = for_sqlite(&query).map(|sql| Bag::of_sqlite(&sqlite, &sql));
            for engine in engines {
                let fault = match (subject.rows(engine, &sql), &wanted) {
                    (Err(error), _) => error.to_string(),
                    (Ok(got), Some(wanted)) if !got.is_same(wanted, tolerance) => {
                        format!("got {got:?}, not {wanted:?}")
                    }
                    (Ok(_), Some(_)) => continue,
                    (Ok(got), None) => {
                        writeln!(export, "{{\"query\": {sql:?}, \"rows\": {got:?}, \"tolerance\": {tolerance:e}}}")
                            .unwrap();
                        wanted = Some(got);
                        continue;
                    }
                };
                run.report(seed, &subject, engine, &sql, &fault);
                // After a wrong change the two databases differ for good.
                if change.is_some() { break 'cases } else { break }
            }
            run.count_rows(wanted.map_or(0, |rows| rows.0.len()));
        }
    }
    if let Some(folder) = std::env::var_os("NONESUCH_EXPORT") {
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(Path::new(&folder).join(format!("{topic:?}.jsonl")), export).unwrap();
    }
    run.finish();
    let hits = on_target.iter().filter(|&&hit| hit).count();
    assert!(hits * 10 >= on_target.len(), "the generator misses: {hits} on target");
}
