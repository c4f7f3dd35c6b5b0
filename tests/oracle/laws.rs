//! Laws that hold of any right answer, so that no oracle is needed to check them.

use nonesuch::{Database, Engine, Options};

use crate::bag::{Bag, cells};
use crate::generate::{Generator, Topic, for_us};
use crate::run::{QUERIES_PER_DATABASE, Run, Trial};
use crate::subject::Subject;

const TOLERANCE: f64 = 1e-9;

/// A query that gives the `whole`, and others whose rows together are the `parts`.
struct Claim {
    whole: String,
    parts: Vec<String>,
}

/// Fails unless `holds(parts, whole)` for every claim. Returns how many rows all the parts had, and all the wholes.
fn check(name: &str, claim: fn(&mut Generator) -> Claim, holds: fn(&Bag, &Bag, f64) -> bool) -> (usize, usize) {
    let mut run = Run::new(name);
    let (mut rows_of_parts, mut rows_of_wholes) = (0, 0);
    for seed in Run::seeds(40) {
        let Trial { mut random, shape, subject, .. } = Trial::new(Topic::Core, seed);
        for _ in 0..QUERIES_PER_DATABASE {
            let Claim { whole, parts } = claim(&mut Generator::new(&shape, &mut random));
            let engines = run.next_query();
            let engine = engines[run.queries % engines.len()];
            let answers = rows(&subject, engine, std::slice::from_ref(&whole))
                .and_then(|whole| Ok((whole, rows(&subject, engine, &parts)?)));
            let fault = match answers {
                Ok((whole, parts)) if holds(&parts, &whole, TOLERANCE) => {
                    run.count_rows(whole.0.len());
                    rows_of_parts += parts.0.len();
                    rows_of_wholes += whole.0.len();
                    continue;
                }
                Ok((whole, parts)) => format!("got {parts:?} of {whole:?}"),
                Err(error) => error.to_string(),
            };
            run.report(seed, &subject, engine, &for_us(&format!("{whole};\n{}", parts.join(";\n"))), &fault);
        }
    }
    run.finish();
    (rows_of_parts, rows_of_wholes)
}

/// The rows of all of `queries` together.
fn rows(subject: &Subject, engine: Engine, queries: &[String]) -> nonesuch::Result<Bag> {
    let bags = queries.iter().map(|sql| subject.rows(engine, &for_us(sql))).collect::<Result<Vec<_>, _>>()?;
    Ok(Bag::new(bags.into_iter().flat_map(|bag| bag.0).collect()))
}

#[test]
fn the_optional_rewrites_change_no_rows() {
    let mut run = Run::new("Rewrites");
    for seed in Run::seeds(200) {
        let topic = Topic::QUERIES[seed as usize % Topic::QUERIES.len()];
        let Trial { mut random, shape, subject, .. } = Trial::new(topic, seed);
        for _ in 0..QUERIES_PER_DATABASE {
            let sql = for_us(&Generator::new(&shape, &mut random).case(topic).query);
            let engines = run.next_query();
            let engine = engines[run.queries % engines.len()];
            match (subject.rows(engine, &sql), subject.rows_without_optional_rewrites(engine, &sql)) {
                (Ok(with), Ok(without)) if with.is_same(&without, topic.tolerance()) => run.count_rows(with.0.len()),
                (with, without) => {
                    let fault = format!("got {with:?}, but with nonesuch.optional_rewrites = false {without:?}");
                    run.report(seed, &subject, engine, &sql, &fault);
                }
            }
        }
    }
    run.finish();
}

#[test]
fn a_condition_is_true_false_or_unknown() {
    let claim = |generator: &mut Generator| {
        let (whole, p) = generator.rows_and_condition();
        let parts = [format!("({p})"), format!("NOT ({p})"), format!("({p}) IS NULL")];
        Claim { parts: parts.iter().map(|part| format!("{whole} AND {part}")).collect(), whole }
    };
    check("Partition", claim, Bag::is_same);
}

#[test]
fn a_sample_has_its_share_of_the_rows_of_the_whole() {
    let claim = |generator: &mut Generator| {
        let whole = generator.rows_or_groups();
        Claim { parts: vec![format!("SELECT * FROM ({whole}) q WHERE random() < 0.6")], whole }
    };
    let (sampled, all) = check("Sample", claim, Bag::is_within);

    // A right sample is more than six standard deviations from its mean about twice in a billion runs.
    let (mean, deviation) = (0.6 * all as f64, (0.6 * 0.4 * all as f64).sqrt());
    assert!(6.0 * deviation < all as f64 - mean, "{all} rows are too few to tell a sample from all or none of them");
    assert!((sampled as f64 - mean).abs() <= 6.0 * deviation, "the samples have {sampled} of {all} rows");
}

#[test]
fn a_random_column_splits_the_rows_of_a_cte_in_two() {
    let claim = |generator: &mut Generator| {
        let whole = generator.named_columns();
        let half = |test: &str| format!("SELECT * EXCEPT (draw) FROM drawn WHERE draw {test}");
        let drawn = format!("SELECT *, random() AS draw FROM ({whole}) q");
        Claim { parts: vec![format!("WITH drawn AS ({drawn}) {} UNION ALL {}", half("< 0.5"), half(">= 0.5"))], whole }
    };
    check("Halves", claim, Bag::is_same);
}

#[test]
fn a_sample_as_large_as_the_whole_is_the_whole() {
    let claim = |generator: &mut Generator| {
        let whole = generator.wide_rows();
        let placed =
            format!("SELECT *, row_number() OVER (PARTITION BY k0 ORDER BY random()) AS place FROM ({whole}) q");
        let by_group = format!("SELECT * EXCEPT (place) FROM ({placed}) r WHERE place <= 5000");
        let overall = format!("SELECT * FROM ({whole}) q ORDER BY random() LIMIT 5000");
        Claim { whole: format!("{whole} UNION ALL {whole}"), parts: vec![by_group, overall] }
    };
    check("Shuffle", claim, Bag::is_same);
}

#[test]
fn a_sorted_result_comes_in_the_order_of_a_plain_sort_on_one_thread() {
    let mut run = Run::new("Order");
    for seed in Run::seeds(40) {
        let Trial { mut random, shape, subject, tables } = Trial::new(Topic::Core, seed);
        let plain = Database::with_options(Options::default().threads(1)).unwrap();
        plain.execute("SET nonesuch.engine = 'datafusion'").unwrap();
        plain.execute(&for_us(&tables)).unwrap();
        for _ in 0..QUERIES_PER_DATABASE {
            let sql = for_us(&Generator::new(&shape, &mut random).sorted_rows());
            let expected = plain.query(&sql, &[]).and_then(|rows| cells(rows, &subject.legend));
            let expected = expected.unwrap_or_else(|error| panic!("{error}\n{sql}"));
            run.count_rows(expected.len());
            for engine in run.next_query() {
                match subject.rows_in_order(engine, &sql) {
                    Ok(rows) if rows == expected => {}
                    got => run.report(seed, &subject, engine, &sql, &format!("got {got:?}, expected {expected:?}")),
                }
            }
        }
    }
    run.finish();
}
