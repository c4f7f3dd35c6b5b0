//! Tests of what the random queries cannot see of a ranking: the order of a stream, and how a sample is distributed.

use std::collections::BTreeMap;

use nonesuch::{Database, Options};

use crate::rows;

/// Person 0 has seen all but two things. One person and one thing are there twice.
const TABLES: &str = "
    CREATE TABLE people AS SELECT value % 3 AS id FROM range(4);
    CREATE TABLE things AS SELECT value % 8 AS id FROM range(9);
    CREATE TABLE seen AS SELECT 0 AS person, value AS thing FROM range(1, 7) UNION ALL VALUES (1, 0), (1, 3), (1, 3);";

const UNSEEN: &str =
    "people p, things t WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.person = p.id AND s.thing = t.id)";

fn database(threads: usize, script: &str) -> Database {
    let database = Database::with_options(Options::default().threads(threads)).unwrap();
    database.execute(script).unwrap();
    database
}

/// Counts how often each row occurs.
pub fn tally(rows: impl IntoIterator<Item = String>) -> BTreeMap<String, f64> {
    let mut counts = BTreeMap::new();
    rows.into_iter().for_each(|row| *counts.entry(row).or_default() += 1.0);
    counts
}

/// Fails if a row was `drawn` that is not in the `whole`, or if Pearson's statistic is more than five standard
/// deviations above its mean.
#[track_caller]
pub fn assert_distributed_as(drawn: &BTreeMap<String, f64>, whole: &BTreeMap<String, f64>) {
    assert!(drawn.keys().all(|row| whole.contains_key(row)), "{drawn:?}");
    let (share, freedom) = (drawn.values().sum::<f64>() / whole.values().sum::<f64>(), whole.len() as f64 - 1.0);
    let deviation =
        |(row, count): (&String, &f64)| (drawn.get(row).unwrap_or(&0.0) - share * count).powi(2) / (share * count);
    let statistic: f64 = whole.iter().map(deviation).sum();
    assert!(statistic < freedom + 5.0 * (2.0 * freedom).sqrt(), "χ² is {statistic} with {freedom} degrees: {drawn:?}");
}

#[test]
fn every_place_of_a_sample_is_uniform_over_the_rows() {
    let database = database(2, &format!("{TABLES} SET nonesuch.seed = 1;"));
    for condition in ["", " AND p.id < t.id"] {
        let whole = tally(rows(&database, &format!("SELECT p.id, t.id FROM {UNSEEN}{condition}")));
        for place in [1, 5] {
            let sql = format!(
                "SELECT p.id, t.id FROM range(20000) trial, {UNSEEN}{condition}
                 QUALIFY row_number() OVER (PARTITION BY trial.value ORDER BY random()) = {place}"
            );
            assert_distributed_as(&tally(rows(&database, &sql)), &whole);
        }
    }
}

#[test]
fn the_first_two_draws_of_a_sample_follow_its_weights() {
    let database = database(2, &format!("{TABLES} SET nonesuch.seed = 3;"));
    // The second weight gives thing 7 so much that the sample soon stops drawing with replacement.
    for weight in ["t.id + 1", "CASE WHEN t.id = 7 THEN 400 ELSE t.id + 1 END"] {
        let unseen = format!("{UNSEEN} AND p.id = 1");
        let parse =
            |row: &String| row.split_once('|').map(|(id, weight)| (id.to_owned(), weight.parse::<f64>().unwrap()));
        let weights: Vec<_> =
            rows(&database, &format!("SELECT t.id, {weight} FROM {unseen}")).iter().filter_map(parse).collect();
        let total: f64 = weights.iter().map(|(_, weight)| weight).sum();

        // The chance of a row in the second place is summed over the other rows that may have come first.
        let (mut first, mut second) = (BTreeMap::new(), BTreeMap::new());
        for (number, (id, own)) in weights.iter().enumerate() {
            *first.entry(id.clone()).or_default() += own / total;
            for (_, (_, other)) in weights.iter().enumerate().filter(|(other, _)| *other != number) {
                *second.entry(id.clone()).or_default() += other / total * own / (total - other);
            }
        }

        for key in [format!("-ln(random()) / ({weight})"), format!("pow(random(), 1.0 / ({weight})) DESC")] {
            for (place, chances) in [(1, &first), (2, &second)] {
                let sql = format!(
                    "SELECT t.id FROM range(10000) trial, {unseen}
                     QUALIFY row_number() OVER (PARTITION BY trial.value ORDER BY {key}) = {place}"
                );
                assert!(database.explain(&sql, &[]).unwrap()[0].to_string().contains("weighted by"));
                assert_distributed_as(&tally(rows(&database, &sql)), chances);
            }
        }
    }
}

#[test]
fn a_sample_by_weight_counts_duplicate_rows_and_keeps_its_key() {
    let database = database(2, &format!("{TABLES} SET nonesuch.seed = 4;"));
    let total: f64 = rows(&database, &format!("SELECT sum(t.id + 1) FROM {UNSEEN}"))[0].parse().unwrap();
    // The best of all the keys is distributed as the key of one row that has the total weight.
    for (key, direction, as_uniform) in [
        ("-ln(random()) / (t.id + 1)", "ASC", format!("exp(-draw * {total})")),
        ("ln(random()) / (t.id + 1)", "DESC", format!("exp(draw * {total})")),
        ("pow(random(), 1.0 / (t.id + 1))", "DESC", format!("pow(draw, {total})")),
    ] {
        let sql = format!(
            "SELECT avg({as_uniform}) FROM (
               SELECT draw FROM (SELECT trial.value AS trial, {key} AS draw FROM range(20000) trial, {UNSEEN})
               QUALIFY row_number() OVER (PARTITION BY trial ORDER BY draw {direction}) = 1)"
        );
        assert!(database.explain(&sql, &[]).unwrap()[0].to_string().contains("weighted by"));
        let found: f64 = rows(&database, &sql)[0].parse().unwrap();
        assert!((found - 0.5).abs() < 0.008, "{key} gives {found}");
    }
}

#[test]
fn shards_keep_the_weights_and_the_sizes() {
    let database = database(2, "SET nonesuch.shard_rows = 12");
    let pairs = "range(8) a, range(8) b WHERE b.value <= a.value";
    let mut drawn = Vec::new();
    for seed in 0..100 {
        database.execute(&format!("SET nonesuch.seed = {seed}")).unwrap();
        drawn.extend(rows(
            &database,
            &format!("SELECT a.value / 2 FROM {pairs} ORDER BY -ln(random()) / (9 - a.value) LIMIT 1"),
        ));
    }
    let each_unit_of_weight = format!("SELECT a.value / 2 FROM range(9) unit, {pairs} AND unit.value < 9 - a.value");
    assert_distributed_as(&tally(drawn), &tally(rows(&database, &each_unit_of_weight)));

    // Only the last pairs have a size, and their ranks count all the others.
    let size = "CASE WHEN a.value = 7 THEN 99 END";
    let sql = format!(
        "SELECT max(place) FROM (SELECT row_number() OVER (ORDER BY a.value, b.value) AS place FROM {pairs} QUALIFY place <= {size})"
    );
    assert_eq!(rows(&database, &sql), ["36"]);
}

#[test]
fn sizes_and_weights_do_not_enumerate_the_pairs() {
    // Of the 10^9 pairs, each person asks for none, one or two. The filter removes the weight of zero.
    let script = "
        CREATE TABLE people AS SELECT value AS id, value % 3 AS quota FROM range(30000);
        CREATE TABLE things AS SELECT value AS id FROM range(30000);
        CREATE TABLE seen AS SELECT value AS person, value AS thing FROM range(30000);
        SET nonesuch.memory_limit = '60MB';";
    let database = database(2, script);
    for key in ["random()", "t.id DESC", "-ln(random()) / t.id"] {
        let sql = format!(
            "SELECT count(*) FROM (
               SELECT p.quota, row_number() OVER (PARTITION BY p.id ORDER BY {key}) AS place FROM {UNSEEN} AND t.id > 0)
             WHERE place < quota + 1"
        );
        assert!(database.explain(&sql, &[]).unwrap()[0].to_string().contains("p.quota + 1"));
        assert_eq!(rows(&database, &sql), ["30000"]);
    }
}

#[test]
fn a_column_of_random_numbers_keeps_its_distribution() {
    let database = database(2, &format!("{TABLES} SET nonesuch.seed = 2;"));
    let count: f64 = rows(&database, &format!("SELECT count(*) FROM {UNSEEN}"))[0].parse().unwrap();
    // The third least of n uniform numbers has the mean 3 / (n + 1).
    for (direction, mean) in [("ASC", 3.0 / (count + 1.0)), ("DESC", 1.0 - 3.0 / (count + 1.0))] {
        let sql = format!(
            "SELECT avg(draw) FROM (
               SELECT draw FROM (SELECT trial.value AS trial, random() AS draw FROM range(20000) trial, {UNSEEN})
               QUALIFY row_number() OVER (PARTITION BY trial ORDER BY draw {direction}) = 3)"
        );
        assert!(database.explain(&sql, &[]).unwrap()[0].to_string().contains("a uniform sample"));
        let found: f64 = rows(&database, &sql)[0].parse().unwrap();
        assert!((found - mean).abs() < 0.003, "{found} is not near {mean}");
    }
}

#[test]
fn a_seed_repeats_a_sample_on_any_number_of_threads_and_in_any_order_of_the_rows() {
    let samples = |threads: usize, direction: &str, seed: &str| {
        let script = format!(
            "CREATE TABLE people AS SELECT 'p' || value AS id FROM range(50) ORDER BY value {direction};
             CREATE TABLE things AS SELECT value * 1000003 AS id, value % 7 AS kind FROM range(20000) ORDER BY value {direction};
             CREATE TABLE seen AS SELECT 'p' || (value % 50) AS person, value * 3000009 AS thing FROM range(5000);
             SET nonesuch.seed = '{seed}';"
        );
        let lateral = "SELECT t.id FROM things t WHERE t.id NOT IN (SELECT thing FROM seen WHERE person = p.id) ORDER BY random() LIMIT 2";
        let queries = [
            format!("SELECT p.id, t.kind FROM {UNSEEN} ORDER BY random() LIMIT 9"),
            format!(
                "SELECT p.id, t.id FROM {UNSEEN} QUALIFY row_number() OVER (PARTITION BY p.id ORDER BY random()) <= 2 ORDER BY 1, 2"
            ),
            format!("SELECT p.id, l.id FROM people p, LATERAL ({lateral}) l ORDER BY 1, 2"),
            format!("SELECT p.id, t.id FROM {UNSEEN} ORDER BY -ln(random()) / (t.kind + 0.1) LIMIT 9"),
            "SELECT id FROM things ORDER BY random() LIMIT 9".into(),
            "SELECT a.id, b.id FROM people a JOIN people b ON a.id LIKE b.id || '%' ORDER BY random() LIMIT 9".into(),
        ];
        let database = database(threads, &script);
        queries.map(|sql| rows(&database, &sql))
    };
    let first = samples(1, "ASC", "7");
    assert_eq!(first, samples(3, "DESC", "7"));
    for seed in ["8", "auto"] {
        assert!(first.iter().zip(samples(1, "ASC", seed)).all(|(first, other)| *first != other));
    }
}

#[test]
fn an_order_streams_from_more_rows_than_memory_holds() {
    let script = "
        CREATE TABLE people AS SELECT value AS id, value % 3 AS town FROM range(30000);
        CREATE TABLE things AS SELECT value AS id FROM range(30000);
        CREATE TABLE seen AS SELECT value AS person, value % 2 AS thing FROM range(30000);
        SET nonesuch.memory_limit = '40MB';";
    let sql = format!("SELECT p.town + 1, t.id, p.id FROM {UNSEEN} ORDER BY p.town DESC, t.id, p.id");
    let batches = database(3, script).query(&sql, &[]).unwrap().take(8).collect::<Result<Vec<_>, _>>().unwrap();
    let wanted = (0..).flat_map(|thing| {
        (2..30000).step_by(3).filter(move |person| person % 2 != thing).map(move |person| format!("3|{thing}|{person}"))
    });
    let lines = crate::lines(&batches);
    assert!(lines.len() >= 8);
    lines.iter().zip(wanted).for_each(|(line, wanted)| assert_eq!(*line, wanted));
}

#[test]
fn an_order_outlasts_what_is_computed_above_it() {
    let script = "
        SET datafusion.execution.batch_size = 16;
        CREATE TABLE people AS SELECT value AS id FROM range(50);
        CREATE TABLE things AS SELECT value AS id FROM range(41);
        CREATE TABLE seen AS SELECT value AS person, 40 AS thing FROM range(50);
        CREATE VIEW countdown AS SELECT value AS n FROM range(2000) ORDER BY value DESC;";
    let (database, folder) = (database(4, script), tempfile::tempdir().unwrap());
    let (order, file) = ("ORDER BY p.id DESC, t.id DESC", folder.path().join("rows.parquet"));
    let one = "(SELECT count(*) FROM seen s WHERE s.person = p.id + t.id % 1)";
    for (sql, wanted) in [
        (format!("SELECT p.id * 40 + t.id + 1 AS n FROM {UNSEEN} {order}"), 1..=2000),
        (format!("SELECT p.id * 40 + t.id + 1 AS n FROM {UNSEEN} {order} LIMIT 1500"), 501..=2000),
        (format!("SELECT p.id * 40 + t.id + 1 AS n FROM {UNSEEN} {order} LIMIT 1500 OFFSET 100"), 401..=1900),
        (format!("SELECT p.id * 40 + t.id + {one} AS n FROM {UNSEEN} {order}"), 1..=2000),
        (format!("SELECT p.id * 40 + t.id + {one} AS n FROM {UNSEEN} {order} OFFSET 100"), 1..=1900),
        (
            format!(
                "SELECT n + (SELECT min(id) + 1 FROM things) AS n FROM (SELECT p.id * 40 + t.id AS n FROM {UNSEEN} {order})"
            ),
            1..=2000,
        ),
        ("SELECT n + 1 AS n FROM countdown".into(), 1..=2000),
        ("SELECT n + 1 AS n FROM countdown LIMIT 1500".into(), 501..=2000),
        (
            "SELECT n + 1 AS n FROM (SELECT n FROM countdown ORDER BY n DESC LIMIT 1500) WHERE n < 1900".into(),
            501..=1900,
        ),
    ] {
        let wanted: Vec<_> = wanted.rev().map(|n| n.to_string()).collect();
        assert!(rows(&database, &sql) == wanted, "{sql}");
        database.execute(&format!("COPY ({sql}) TO '{}'", file.display())).unwrap();
        assert!(rows(&self::database(1, ""), &format!("SELECT n FROM '{}'", file.display())) == wanted, "COPY {sql}");
    }
}
