//! Compares each shorthand, on random tables with NULLs and ties, with the plain SQL that it stands for in SQLite.

use fastrand::Rng;
use nonesuch::Database;
use rusqlite::Connection;

use crate::common::setting;
use crate::rows;

const COMPARISONS: [&str; 4] = ["<", "<=", ">", ">="];

/// A statement or a query for Nonesuch, and one for SQLite that means the same.
struct Pair {
    ours: String,
    plain: String,
}

fn tables(random: &mut Rng) -> String {
    let mut sql = String::new();
    for name in ["a", "b"] {
        sql += &format!("CREATE TABLE {name} (id BIGINT, k BIGINT, t BIGINT);");
        let mut value = |choices: usize| ["NULL", "1", "2", "3", "4", "5"][random.usize(..choices)];
        let rows: Vec<_> = (0..8).map(|id| format!("({id}, {}, {})", value(4), value(6))).collect();
        sql += &format!("INSERT INTO {name} VALUES {};", rows[..random.usize(1..=8)].join(", "));
    }
    sql
}

fn asof_join(random: &mut Rng) -> Pair {
    let op = COMPARISONS[random.usize(..4)];
    let key = ["a.k = b.k AND", "a.k IS NOT DISTINCT FROM b.k AND", ""][random.usize(..3)];
    let (comparison, is_before) = if random.bool() {
        (format!("a.t {op} b.t"), op.contains('>'))
    } else {
        (format!("b.t {op} a.t"), op.contains('<'))
    };
    let nearest = format!("(SELECT {}(b.t) FROM b WHERE {key} {comparison})", if is_before { "max" } else { "min" });
    let (kind, filter) = if random.bool() { ("LEFT", "true".into()) } else { ("", format!("{nearest} IS NOT NULL")) };
    Pair {
        ours: format!("SELECT a.id, b.t FROM a ASOF {kind} JOIN b ON {key} {comparison}"),
        plain: format!("SELECT a.id, {nearest} FROM a WHERE {filter}"),
    }
}

fn quantified_row(random: &mut Rng) -> Pair {
    let op = ["<", "<=", ">", ">=", "=", "<>"][random.usize(..6)];
    let (quantifier, decisive) = if random.bool() { ("ANY", 1) } else { ("ALL", 0) };
    let filter = ["true", "b.id < a.id", "b.k + b.t > 0"][random.usize(..3)];
    let some_row = |outcome: &str| {
        format!("EXISTS (SELECT 1 FROM b WHERE {filter} AND ((a.k, a.t) {op} (b.k, b.t)) IS {outcome})")
    };
    let (is_decided, is_unknown) = (some_row(&decisive.to_string()), some_row("NULL"));
    Pair {
        ours: format!("SELECT id, CAST((k, t) {op} {quantifier} (SELECT k, t FROM b WHERE {filter}) AS INT) FROM a"),
        plain: format!(
            "SELECT id, CASE WHEN {is_decided} THEN {decisive} WHEN NOT {is_unknown} THEN 1 - {decisive} END FROM a"
        ),
    }
}

fn distinct_on(random: &mut Rng) -> Pair {
    let order = format!("t {} NULLS {}, id", ["ASC", "DESC"][random.usize(..2)], ["FIRST", "LAST"][random.usize(..2)]);
    let (key, leading) = (["1", "k"][random.usize(..2)], ["", "1,", "k,"][random.usize(..3)]);
    let numbered = format!("SELECT *, row_number() OVER (PARTITION BY k ORDER BY {order}) AS n FROM a");
    Pair {
        ours: format!("SELECT DISTINCT ON ({key}) k, id FROM a ORDER BY {leading} {order}"),
        plain: format!("SELECT k, id FROM ({numbered}) WHERE n = 1"),
    }
}

fn aliases(random: &mut Rng) -> Pair {
    let (bound, limit) = (random.u8(..8), random.u8(1..5));
    let order = format!("ORDER BY {} DESC NULLS LAST, id LIMIT {limit}", ["a.t", "t + k", "t % 2"][random.usize(..3)]);
    Pair {
        ours: format!("FROM a SELECT -t AS t, k + t AS s, s * 2 WHERE s > {bound} {order}"),
        plain: format!("SELECT -t, k + t, (k + t) * 2 FROM a WHERE k + t > {bound} {order}"),
    }
}

fn change(random: &mut Rng) -> Pair {
    let condition = format!("a.k = b.k AND a.t {} b.t", COMPARISONS[random.usize(..4)]);
    let has_match = format!("EXISTS (SELECT 1 FROM b WHERE {condition})");
    if random.bool() {
        Pair {
            ours: format!("DELETE FROM a USING b WHERE {condition}"),
            plain: format!("DELETE FROM a WHERE {has_match}"),
        }
    } else {
        // All matches of a row have the same `k`, so it does not matter which is taken.
        Pair {
            ours: format!("UPDATE a SET t = a.t + b.k FROM b WHERE {condition}"),
            plain: format!("UPDATE a SET t = t + k WHERE {has_match}"),
        }
    }
}

fn sqlite_rows(sqlite: &Connection, sql: &str) -> Vec<String> {
    let mut statement = sqlite.prepare(sql).unwrap();
    let width = statement.column_count();
    let line = |row: &rusqlite::Row| {
        let cell = |index| row.get_unwrap::<_, Option<i64>>(index).map_or("NULL".into(), |value| value.to_string());
        Ok((0..width).map(cell).collect::<Vec<_>>().join("|"))
    };
    statement.query_map([], line).unwrap().map(Result::unwrap).collect()
}

#[test]
fn a_shorthand_gives_the_rows_of_its_plain_form() {
    let mut compared = 0;
    let first_seed = setting("NONESUCH_SEED", 0);
    for seed in first_seed..first_seed + 20 {
        let random = &mut Rng::with_seed(seed);
        let tables = tables(random);
        let (database, sqlite) = (Database::new().unwrap(), Connection::open_in_memory().unwrap());
        database.execute(&tables).unwrap();
        sqlite.execute_batch(&tables).unwrap();
        let engine = ["auto", "nested_loop", "datafusion"][random.usize(..3)];
        database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();

        let mut compare = |ours: &str, plain: &str, context: &str| {
            let (mut actual, mut expected) = (rows(&database, ours), sqlite_rows(&sqlite, plain));
            actual.sort();
            expected.sort();
            assert_eq!(actual, expected, "on {engine}:\n{tables}\n{context}\n{ours}");
            compared += expected.len();
        };
        for query in [asof_join, asof_join, quantified_row, quantified_row, distinct_on, aliases] {
            let Pair { ours, plain } = query(random);
            compare(&ours, &plain, "");
        }
        let Pair { ours, plain } = change(random);
        database.execute(&ours).unwrap();
        sqlite.execute_batch(&plain).unwrap();
        compare("SELECT * FROM a", "SELECT * FROM a", &ours);
    }
    assert!(compared > 250, "only {compared} rows were compared");
}
