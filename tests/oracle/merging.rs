//! Chains of joins by USING and NATURAL, inner and outer.

use fastrand::Rng;
use rusqlite::Connection;

use crate::bag::Bag;
use crate::run::ENGINES;
use crate::subject::Subject;

/// The tables are out of alphabetical order, because DataFusion's own choice of column depends on that order.
const NAMES: [&str; 4] = ["d", "b", "c", "a"];

fn tables(random: &mut Rng) -> String {
    let mut sql = String::new();
    for name in NAMES {
        sql += &format!("CREATE TABLE {name} (own_{name} BIGINT, k BIGINT, j BIGINT);");
        for row in 0..random.usize(..6) {
            let [k, j] = [5, 3].map(|values| ["NULL", "1", "2", "3", "4"][random.usize(..values)]);
            sql += &format!("INSERT INTO {name} VALUES ({row}, {k}, {j});");
        }
    }
    sql
}

fn query(random: &mut Rng) -> String {
    let mut names = NAMES;
    random.shuffle(&mut names);
    let (mut from, by_both) = (names[0].to_string(), random.bool());
    for name in &names[1..random.usize(2..=4)] {
        let kind = ["", "LEFT", "RIGHT", "FULL"][random.usize(..4)];
        from += &match (by_both, random.u8(..3)) {
            (true, 0) => format!(" NATURAL {kind} JOIN {name}"),
            (true, _) => format!(" {kind} JOIN {name} USING (j, k)"),
            (false, 0) => format!(" {kind} JOIN (SELECT k, own_{name} FROM {name}) {name} USING (k)"),
            (false, _) => format!(" {kind} JOIN {name} USING (K)"),
        };
    }
    let (first, second) = (names[0], names[1]);
    match random.u8(..6) {
        0 | 1 => format!("SELECT * FROM {from}"),
        2 => format!("SELECT k, {first}.k, {second}.k FROM {from} WHERE k IS NULL OR k > 1"),
        3 => format!("SELECT k, count(*), sum(own_{second}) FROM {from} GROUP BY k"),
        4 => format!("SELECT k + 1 FROM (SELECT * FROM {from}) t"),
        _ => format!("SELECT k FROM {from} WHERE NOT EXISTS (SELECT 1 FROM (SELECT j AS x FROM a) n WHERE x = k)"),
    }
}

#[test]
fn a_merged_column_has_the_value_of_the_side_that_is_kept() {
    let mut rows = 0;
    for seed in 0..25 {
        let random = &mut Rng::with_seed(seed);
        let (tables, sqlite) = (tables(random), Connection::open_in_memory().unwrap());
        sqlite.execute_batch(&tables).unwrap();
        let subject = Subject::new(&tables, false, seed, random);
        for engine in ENGINES.repeat(2) {
            let sql = query(random);
            let expected = Bag::of_sqlite(&sqlite, &sql);
            rows += expected.0.len();
            let got = subject.rows(engine, &sql);
            assert!(
                got.as_ref().is_ok_and(|got| got.is_same(&expected, 0.0)),
                "{got:?}, not {expected:?}\n{tables}\n{sql}"
            );
        }
    }
    assert!(rows > 300, "only {rows} rows were compared");
}
