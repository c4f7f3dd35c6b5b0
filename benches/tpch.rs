//! TPC-H's 22 queries at scale 1, on Nonesuch and on DataFusion without our rewrite:
//! `cargo bench --bench tpch -- [QUERY]…`. It fails if we take over 1.1 times as long on any.
//!
//! It also leaves the queries beside the data, for `peers.py` to check the answers against DuckDB's.

#[expect(dead_code)]
#[path = "../src/cli/allocator/mod.rs"]
mod allocator;
mod common;

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use common::{Result, arguments, catalog, seconds, time, write_table};
use nonesuch::Database;
use nonesuch::arrow::csv::ReaderBuilder;
use nonesuch::arrow::datatypes::{DataType, Field, Schema};
use nonesuch::datafusion::prelude::{ParquetReadOptions, SessionContext};
use tpchgen::{csv, generators};

const RUNS: usize = 9;
const MOST_SLOWDOWN: f64 = 1.1;

/// The parameters of each query, as the TPC-H specification gives them for validating the answers.
const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,0.0001",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

fn query(number: usize) -> Result<String> {
    let template = tpchgen::q_and_a::queries::query(number as i32)
        .ok_or("no such query")?
        .replace(" (3)", "")
        .replace("revenue:s", "revenue");
    // Query 15's view becomes a CTE, so that each query is one statement.
    let mut sql = match template.split(';').collect::<Vec<_>>()[..] {
        [view, select, _, ..] => {
            format!("{}) {select}", view.replace("create view", "with").replacen(") as", ") as (", 1))
        }
        _ => template.replace(';', ""),
    };
    for (place, value) in PARAMETERS[number - 1].split(',').enumerate().collect::<Vec<_>>().into_iter().rev() {
        sql = sql.replace(&format!(":{}", place + 1), value);
    }
    Ok(sql)
}

fn data_type(column: &str) -> DataType {
    let ends_in = |endings: &[&str]| endings.iter().any(|ending| column.ends_with(ending));
    if ends_in(&["key", "size", "availqty", "linenumber", "shippriority"]) {
        DataType::Int64
    } else if ends_in(&["price", "acctbal", "supplycost", "quantity", "discount", "tax"]) {
        DataType::Decimal128(15, 2)
    } else if ends_in(&["date"]) {
        DataType::Date32
    } else {
        DataType::Utf8
    }
}

fn table(folder: &Path, name: &str, header: &str, mut rows: impl Iterator<Item: Display>) -> Result<()> {
    let schema = Arc::new(Schema::new(
        header.split(',').map(|column| Field::new(column, data_type(column), false)).collect::<Vec<_>>(),
    ));
    let next_batch = || {
        let text: String = rows.by_ref().take(8192).map(|row| format!("{row}\n")).collect();
        ReaderBuilder::new(Arc::clone(&schema))
            .with_batch_size(8192)
            .build(text.as_bytes())
            .ok()?
            .next()
            .map(|batch| Ok(batch?))
    };
    write_table(folder, name, std::iter::from_fn(next_batch))
}

fn generate(folder: &Path) -> Result<()> {
    macro_rules! tables {
        ($($name:literal $generator:ident $format:ident),*) => {$(
            table(folder, $name, csv::$format::header(), generators::$generator::new(1.0, 1, 1).iter().map(csv::$format::new))?;
        )*};
    }
    tables!(
        "nation" NationGenerator NationCsv, "region" RegionGenerator RegionCsv, "part" PartGenerator PartCsv,
        "supplier" SupplierGenerator SupplierCsv, "partsupp" PartSuppGenerator PartSuppCsv,
        "customer" CustomerGenerator CustomerCsv, "orders" OrderGenerator OrderCsv,
        "lineitem" LineItemGenerator LineItemCsv
    );
    let queries =
        (1..=22).map(|number| Ok(format!("-- query: q{number}\n{};\n", query(number)?))).collect::<Result<String>>()?;
    Ok(std::fs::write(folder.join("queries.sql"), queries)?)
}

fn main() -> Result<()> {
    allocator::configure();
    let folder = catalog("tpch-1", generate)?;
    let (database, stock, runtime) = (Database::open(&folder)?, SessionContext::new(), tokio::runtime::Runtime::new()?);
    for name in database.tables() {
        let path = folder.join(format!("{name}.parquet"));
        runtime.block_on(stock.register_parquet(name, path.to_string_lossy(), ParquetReadOptions::default()))?;
    }
    let (wanted, mut slower) = (arguments(), Vec::new());
    println!("query  nonesuch  DataFusion  ratio");
    for number in (1..=22).filter(|number| wanted.is_empty() || wanted.contains(&number.to_string())) {
        let (sql, mut ours, mut theirs) = (query(number)?, f64::INFINITY, f64::INFINITY);
        for _ in 0..RUNS {
            ours = ours.min(time(&database, &sql)?);
            theirs = theirs
                .min(seconds(|| Ok(runtime.block_on(async { stock.sql(&sql).await?.collect().await.map(drop) })?))?);
        }
        println!("{number:5} {ours:9.3} {theirs:11.3} {:6.2}", ours / theirs);
        slower.extend((ours > MOST_SLOWDOWN * theirs).then_some(number));
    }
    if slower.is_empty() { Ok(()) } else { Err(format!("over {MOST_SLOWDOWN} times as long on {slower:?}").into()) }
}
