//! Times `queries.sql` on a generated shop: `cargo bench --bench workload -- [SCALE] [NAME] [stop]`.
//!
//! These are the times of the library, with the system's allocator. `peers.py` times the command.
//!
//! NAME picks the queries whose names contain it. With `stop`, the benchmark times how soon a dropped query stops.

#[path = "../common/mod.rs"]
mod common;
mod shop;

use std::path::Path;
use std::time::Duration;

use common::{Result, arguments, catalog, seconds, time};
use nonesuch::{Database, Options};

const RUNS: usize = 5;
/// A query is dropped at this many different points of its run.
const STOPS: u32 = 8;

/// Returns the statements that create two tables, and a query over them with `atoms` NOT EXISTS conditions. Each of
/// those reads one more outer table than the one before.
fn chain(atoms: usize) -> (String, String) {
    let list = |count: usize, separator: &str, item: &dyn Fn(usize) -> String| {
        (0..count).map(item).collect::<Vec<_>>().join(separator)
    };
    let tables =
        format!("CREATE TABLE link (x INT); CREATE TABLE gap ({})", list(atoms, ", ", &|i| format!("x{i} INT")));
    let negated = |level: usize| {
        format!("NOT EXISTS (SELECT 1 FROM gap WHERE {})", list(level + 1, " AND ", &|i| format!("x{i} = t{i}.x")))
    };
    (
        tables,
        format!(
            "EXPLAIN SELECT count(*) FROM {} WHERE {}",
            list(atoms, ", ", &|i| format!("link t{i}")),
            list(atoms, " AND ", &negated)
        ),
    )
}

/// Returns the longest time that `sql` keeps running after it is dropped. With one thread, that is how long the next
/// query has to wait.
fn time_to_stop(folder: &Path, sql: &str) -> Result<f64> {
    let next = "SELECT count(*) FROM range(2) a, range(2) b WHERE a.value <> b.value";
    let database = Database::with_options(Options::default().catalog(folder).threads(1))?;
    let (whole, mut longest) = (Duration::from_secs_f64(time(&database, sql)?), 0f64);
    for moment in 0..STOPS {
        let rows = database.query(sql, &[])?;
        std::thread::sleep(whole * (2 * moment + 1) / (2 * STOPS));
        longest = longest.max(seconds(|| {
            drop(rows);
            Ok(database.execute(next)?)
        })?);
    }
    Ok(longest)
}

fn main() -> Result<()> {
    let mut arguments = arguments();
    let stops = arguments.pop_if(|last| last == "stop").is_some();
    let scale = arguments.first().map_or(Ok(1), |scale| scale.parse())?;
    let (tables, planning) = chain(30);
    let blocks = include_str!("../queries.sql").split("-- query: ").skip(1);
    let queries: Vec<_> = blocks
        .filter_map(|block| block.split("-- rewrite:").next()?.split_once('\n'))
        .chain((!stops).then_some(("plan-chain-of-30", planning.as_str())))
        .filter(|(name, _)| arguments.get(1).is_none_or(|wanted| name.contains(wanted)))
        .collect();

    let folder = catalog(&format!("shop-{scale}"), |_| Ok(()))?;
    shop::generate(&folder, scale, |table| queries.iter().any(|(_, sql)| sql.contains(table)))?;
    let database = Database::open(&folder)?;
    database.execute(&tables)?;
    for (name, sql) in queries {
        let best = || (0..RUNS).try_fold(f64::INFINITY, |best, _| time(&database, sql).map(|time| best.min(time)));
        println!("{name:18} {:8.3} s", if stops { time_to_stop(&folder, sql)? } else { best()? });
    }
    Ok(())
}
