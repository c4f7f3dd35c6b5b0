//! Seeded mutation of SQL and of files. Any answer or error will do, but no panic and no internal error.
//!
//! `NONESUCH_MUTATIONS` sets how many each test tries, and `NONESUCH_SEED` which.

use fastrand::Rng;
use nonesuch::{Database, ErrorKind, Options, Script};

use crate::common::setting;
use crate::files::{CLEAN, catalog};
use crate::{CATALOG, attempt};

/// Deletes, repeats, swaps or replaces a few of `parts`.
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

#[test]
fn mutated_sql() {
    let scripts = [
        include_str!("../../sql_tests/negation/spellings.sql"),
        include_str!("../../sql_tests/sql/subqueries.sql"),
        include_str!("../../sql_tests/negation/semirings.sql"),
        include_str!("../../sql_tests/sql/keys.sql"),
        include_str!("../../sql_tests/negation/differences.sql"),
        include_str!("../../sql_tests/ranking/first.sql"),
        include_str!("../../sql_tests/comparisons/negations.sql"),
        include_str!("../../sql_tests/decomposition/splits.sql"),
    ];
    let scripts =
        scripts.map(|script| script.lines().filter(|line| !line.starts_with('.')).collect::<Vec<_>>().join("\n"));
    let statements: Vec<&str> = scripts
        .iter()
        .flat_map(|script| Script::new(script).statements().map(|(_, sql)| sql).collect::<Vec<_>>())
        .collect();
    let database = Database::with_options(Options::default().catalog(CATALOG).memory_limit(1 << 30)).unwrap();
    statements.iter().filter(|sql| sql.starts_with("CREATE")).for_each(|sql| database.execute(sql).unwrap());
    let queries: Vec<_> = statements.iter().filter(|sql| sql.starts_with("SELECT")).map(|sql| words(sql)).collect();
    let oddities = [
        "NULL",
        "'x'",
        "1.5",
        "true",
        "-",
        "*",
        "(1,2)",
        "[1]",
        "random()",
        "now()",
        "(SELECT NULL)",
        "DISTINCT",
        "NOT",
        "OR",
        "ALL",
        "ANY",
        "FULL",
        "LATERAL",
        "\"\"",
        "é",
    ];

    let (mut random, mut answered, mut faults) = (Rng::with_seed(setting("NONESUCH_SEED", 0)), 0, Vec::new());
    let mutations = setting("NONESUCH_MUTATIONS", 1500);
    for _ in 0..mutations {
        let mut query = queries[random.usize(..queries.len())].clone();
        if random.bool() {
            let spare = [&query[..], &oddities.map(String::from)].concat();
            mutate(&mut query, &spare, &mut random);
        } else {
            // A value in a column's place usually still parses, and so gets as far as the lowering.
            let columns: Vec<usize> =
                (0..query.len()).filter(|&i| query[i].contains('.') || query[i] == "id" || query[i] == "1").collect();
            let values: Vec<String> = columns
                .iter()
                .map(|&i| query[i].clone())
                .chain(oddities[..4].iter().chain(&oddities[6..11]).map(|odd| odd.to_string()))
                .collect();
            random
                .choose_multiple(columns, 2)
                .into_iter()
                .for_each(|i| query[i] = values[random.usize(..values.len())].clone());
        }
        database
            .execute(&format!("SET nonesuch.engine = '{}'", ["auto", "linear", "nested_loop"][random.usize(..3)]))
            .unwrap();
        match attempt(&database, &query.join(" ")) {
            Ok(_) => answered += 1,
            Err(error) if error.kind() == ErrorKind::Internal => {
                faults.push(format!("{error:.300}\n  {}", query.join(" ")))
            }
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
            // A panic while reading is reported as a corrupt file, with no line; and a scan must read what sniffing did.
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
