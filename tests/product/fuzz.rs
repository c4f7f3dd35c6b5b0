//! Seeded mutation of SQL and of files. Any answer or error will do, but no panic and no internal error.
//!
//! `NONESUCH_MUTATIONS` sets how many each test tries, and `NONESUCH_SEED` chooses them.

mod shorthands;

use fastrand::Rng;
use nonesuch::{Database, ErrorKind, Options, Script};

use crate::common::setting;
use crate::files::{CLEAN, catalog};
use crate::{CATALOG, attempt};

/// Deletes, repeats or swaps a few of `parts`, or puts in some of `spare`.
fn mutate<T: Clone>(parts: &mut Vec<T>, spare: &[T], random: &mut Rng) {
    for _ in 0..random.usize(1..=3) {
        let (at, other) = (random.usize(..parts.len()), random.usize(..parts.len()));
        match random.u8(..6) {
            0 if parts.len() > 1 => _ = parts.remove(at),
            1 => parts.insert(at, parts[other].clone()),
            2 => parts.swap(at, other),
            3 => parts.insert(at, spare[random.usize(..spare.len())].clone()),
            _ => parts[at] = spare[random.usize(..spare.len())].clone(),
        }
    }
}

fn words(sql: &str) -> Vec<String> {
    let spaced = sql.replace('(', " ( ").replace(')', " ) ").replace(',', " , ");
    spaced.split_whitespace().map(String::from).collect()
}

/// Values that usually still parse in the place of a column.
const ODD_VALUES: [&str; 9] = ["NULL", "'x'", "1.5", "true", "(1,2)", "[1]", "random()", "now()", "(SELECT NULL)"];
const ODD_WORDS: [&str; 14] =
    ["-", "*", "DISTINCT", "NOT", "OR", "ALL", "ANY", "FULL", "LATERAL", "ASOF", "FROM", ",", "\"\"", "é"];

/// The statements of some SQL tests, which are what is mutated.
fn seed_statements() -> Vec<String> {
    let scripts = [
        include_str!("../../sql_tests/negation/spellings.sql"),
        include_str!("../../sql_tests/sql/subqueries.sql"),
        include_str!("../../sql_tests/negation/semirings.sql"),
        include_str!("../../sql_tests/sql/keys.sql"),
        include_str!("../../sql_tests/negation/differences.sql"),
        include_str!("../../sql_tests/ranking/first.sql"),
        include_str!("../../sql_tests/comparisons/negations.sql"),
        include_str!("../../sql_tests/decomposition/splits.sql"),
        include_str!("../../sql_tests/sql/asof.sql"),
    ];
    let mut statements = Vec::new();
    for script in scripts {
        let without_commands = script.lines().filter(|line| !line.starts_with('.')).collect::<Vec<_>>().join("\n");
        statements.extend(Script::new(&without_commands).statements().map(|(_, sql)| sql.to_string()));
    }
    statements
}

/// Replaces two columns of `query` by other columns or by odd values. The result usually gets as far as the planner.
fn replace_columns(query: &mut [String], random: &mut Rng) {
    let is_column = |word: &str| word.contains('.') || word == "id" || word == "1";
    let columns: Vec<usize> = (0..query.len()).filter(|&at| is_column(&query[at])).collect();
    let values: Vec<String> = columns.iter().map(|&at| query[at].clone()).chain(ODD_VALUES.map(String::from)).collect();
    for at in random.choose_multiple(columns, 2) {
        query[at] = values[random.usize(..values.len())].clone();
    }
}

#[test]
fn mutated_sql() {
    let database = Database::with_options(Options::default().catalog(CATALOG).memory_limit(1 << 30)).unwrap();
    let mut queries = Vec::new();
    for sql in seed_statements() {
        if sql.starts_with("CREATE") {
            database.execute(&sql).unwrap();
        } else if sql.starts_with("SELECT") {
            queries.push(words(&sql));
        }
    }

    let mut random = Rng::with_seed(setting("NONESUCH_SEED", 0));
    let mutations = setting("NONESUCH_MUTATIONS", 1500);
    let mut answered = 0;
    let mut faults = Vec::new();
    for _ in 0..mutations {
        let mut query = queries[random.usize(..queries.len())].clone();
        if random.bool() {
            let spare = [&query[..], &ODD_VALUES.map(String::from), &ODD_WORDS.map(String::from)].concat();
            mutate(&mut query, &spare, &mut random);
        } else {
            replace_columns(&mut query, &mut random);
        }

        let engine = ["auto", "linear", "nested_loop"][random.usize(..3)];
        database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
        let sql = query.join(" ");
        match attempt(&database, &sql) {
            Ok(_) => answered += 1,
            Err(error) if error.kind() == ErrorKind::Internal => faults.push(format!("{error:.300}\n  {sql}")),
            Err(_) => {}
        }
    }
    faults.sort();
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
    assert!(answered * 10 > mutations, "only {answered} mutations were still SQL");
}

#[test]
fn mutated_files() {
    let samples = [
        CLEAN,
        "Title;;\r\n\r\nn;t;b\r\n1.234,5;13.02.2024 10:00:00+01:00;true\r\n−2;Mar 1, 2024 1:05 PM;NA\r\n",
        "sep=|\na| b\n1e5| \"x\"\n",
    ];
    let spare: Vec<u8> = "\"\",;|\t\r\n\n .-+:/01eTZé−\u{feff}\0".bytes().collect();
    let (mut random, mut answered) = (Rng::with_seed(setting("NONESUCH_SEED", 0)), 0);
    let (database, folder) = catalog(&[]);
    let mutations = setting("NONESUCH_MUTATIONS", 1500);
    for number in 0..mutations {
        let mut bytes = samples[random.usize(..samples.len())].as_bytes().to_vec();
        mutate(&mut bytes, &spare, &mut random);
        let file = folder.path().join(format!("t{number}.csv"));
        std::fs::write(&file, &bytes).unwrap();
        match attempt(&database, &format!("SELECT * FROM t{number}")) {
            Ok(_) => answered += 1,
            // Every refusal names a line. An error without one is a caught panic, and "changed while" means that the
            // scan disagreed with the type inference.
            Err(error) => assert!(
                error.to_string().contains(": line ") && !error.to_string().contains("changed while"),
                "{error} for {}",
                bytes.escape_ascii()
            ),
        }
        std::fs::remove_file(file).unwrap();
    }
    assert!(answered * 10 > mutations, "only {answered} mutations could be read");
}
