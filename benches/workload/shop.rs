//! Generates the tables of a shop. Scale 1 has 50,000 customers, 20,000 products, a million purchases and 200,000
//! follows.

use std::path::Path;
use std::sync::Arc;

use nonesuch::arrow::array::{ArrayRef, Date32Array, Float64Array, Int64Array, RecordBatch, StringArray};

use crate::common::{Result, write_table};

/// Hashes `value` with the finalizer of SplitMix64, so that the data depends on nothing but the scale.
fn hash(value: i64, salt: u64) -> u64 {
    let mut x = (value as u64).wrapping_add(salt.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

/// Picks a number under `below` uniformly. The same `value` and `salt` always give the same number.
fn pick(value: i64, salt: u64, below: i64) -> i64 {
    (hash(value, salt) % below as u64) as i64
}

/// Picks a number under `below`. Small numbers are the most likely, which makes some products popular.
fn skewed(value: i64, salt: u64, below: i64) -> i64 {
    (below as f64 * (pick(value, salt, 1 << 40) as f64 / (1i64 << 40) as f64).powi(2)) as i64
}

enum Column<'a> {
    Integer(&'a dyn Fn(i64) -> i64),
    Float(&'a dyn Fn(i64) -> f64),
    /// A date, given as the days since the start of 2023.
    Day(&'a dyn Fn(i64) -> i64),
    Text(&'a dyn Fn(i64) -> String),
}

/// Writes a table of `rows` rows, whose columns are functions of the row number. The rows are written out of order, so
/// that consecutive numbers are far apart.
fn write(folder: &Path, name: &str, rows: i64, columns: &[(&str, Column)]) -> Result<()> {
    let batch = |start: i64| {
        let numbers =
            || (start..rows.min(start + 8192)).map(|i| (i128::from(i) * 2_654_435_761 % i128::from(rows)) as i64);
        let array = |column: &Column| -> ArrayRef {
            match column {
                Column::Integer(value) => Arc::new(Int64Array::from_iter_values(numbers().map(value))),
                Column::Float(value) => Arc::new(Float64Array::from_iter_values(numbers().map(value))),
                Column::Day(value) => {
                    Arc::new(Date32Array::from_iter_values(numbers().map(|i| 19_358 + value(i) as i32)))
                }
                Column::Text(value) => Arc::new(StringArray::from_iter_values(numbers().map(value))),
            }
        };
        Ok(RecordBatch::try_from_iter_with_nullable(columns.iter().map(|(name, column)| (name, array(column), true)))?)
    };
    write_table(folder, name, (0..rows).step_by(8192).map(batch))
}

/// Writes the tables that are `wanted` and not in `folder` yet.
pub fn generate(folder: &Path, scale: i64, wanted: impl Fn(&str) -> bool) -> Result<()> {
    use Column::{Day, Float, Integer, Text};
    let table = |name: &str, rows: i64, columns: &[(&str, Column)]| {
        let is_needed = wanted(name) && !folder.join(format!("{name}.parquet")).exists();
        if is_needed { write(folder, name, rows, columns) } else { Ok(()) }
    };
    let (customers, products, essentials, purchases) =
        (50_000 * scale, 20_000 * scale, 5_000 * scale, 1_000_000 * scale);
    let (email, sku) = (|id| format!("user{}@example.org", hash(id, 1)), |id| format!("SKU-{:X}", hash(id, 2)));
    let code = |id| (hash(id, 3) >> 1) as i64;
    // Customers 0 to 9 own every essential, and 10 to 19 all but one.
    let is_regular = |i: i64| i < 20 * essentials && i != i / essentials * (essentials + 1) || i < 10 * essentials;
    let buyer = |i| if is_regular(i) { i / essentials } else { 20 + skewed(i, 4, customers - 20) };
    let bought = |i| if is_regular(i) { i % essentials * 4 } else { skewed(i, 5, products) };

    let (region, favourite) = (|id| pick(id, 6, 200), |id| pick(id, 7, 50));
    table(
        "customers",
        customers,
        &[
            ("id", Integer(&|id| id)),
            ("region", Integer(&region)),
            ("favourite", Integer(&favourite)),
            ("email", Text(&email)),
            ("budget", Integer(&|id| 1000 + pick(id, 14, 90_000))),
            ("renewed", Day(&|id| pick(id, 15, 1000))),
            ("code", Integer(&code)),
        ],
    )?;
    let (category, price, score) = (
        |id| pick(id, 8, 50),
        |id| 100 + pick(id, 9, 99_900),
        |id| 1.0 / (1 + id) as f64 + pick(id, 10, 1000) as f64 / 1e9,
    );
    table(
        "products",
        products,
        &[
            ("id", Integer(&|id| id)),
            ("category", Integer(&category)),
            ("price", Integer(&price)),
            ("score", Float(&score)),
            ("sku", Text(&sku)),
            ("code", Integer(&code)),
        ],
    )?;
    table("essentials", essentials, &[("product", Integer(&|i| i * 4))])?;
    let day = |i| pick(i, 16, 1000);
    table("purchases", purchases, &[("customer", Integer(&buyer)), ("product", Integer(&bought)), ("day", Day(&day))])?;
    table("receipts", purchases, &[("email", Text(&|i| email(buyer(i)))), ("sku", Text(&|i| sku(bought(i))))])?;
    table(
        "scans",
        purchases,
        &[("customer", Integer(&|i| code(buyer(i)))), ("product", Integer(&|i| code(bought(i))))],
    )?;
    // One customer has half of all views.
    table(
        "views",
        purchases,
        &[("customer", Integer(&|i| if i % 2 == 0 { 77 } else { buyer(i) })), ("product", Integer(&bought))],
    )?;

    // These tables describe a hotel chain over 10,000 days. A room's bookings may overlap.
    let (arrive, asked) = (|i| pick(i, 17, 10_000), |i| pick(i, 18, 9_900));
    let (depart, left) = (|i| arrive(i) + 1 + pick(i, 19, 120), |i| asked(i) + 1 + pick(i, 20, 60));
    table("days", 10_000, &[("day", Day(&|i| i))])?;
    table("rooms", products, &[("id", Integer(&|id| id)), ("rate", Integer(&|id| 40 + pick(id, 21, 400)))])?;
    table(
        "bookings",
        purchases,
        &[("room", Integer(&|i| skewed(i, 22, products))), ("arrive", Day(&arrive)), ("depart", Day(&depart))],
    )?;
    table("requests", customers, &[("id", Integer(&|id| id)), ("arrive", Day(&asked)), ("depart", Day(&left))])?;

    // In the next three tables no pair occurs twice. The nth partner of a key lies n strides from its first.
    let partner =
        |i: i64, keys: i64, stride: i64, below: i64| (skewed(i % keys, 11, below) + i / keys * stride) % below;
    table(
        "banned",
        100_000 * scale,
        &[("region", Integer(&|i| i % 200)), ("product", Integer(&|i| partner(i, 200, 7, products)))],
    )?;
    let deal_price = |i| 50 + pick(i, 12, 5000);
    table(
        "deals",
        10 * customers,
        &[
            ("customer", Integer(&|i| i % customers)),
            ("product", Integer(&|i| partner(i, customers, 101, products))),
            ("price", Integer(&deal_price)),
        ],
    )?;
    // Two thirds of the customers each follow six others with nearby ids, so the graph has triangles and dead ends.
    let followed = |i: i64| i / 6 * 3 / 2 + 1 + i % 6 * 3 + pick(i, 13, 3);
    table("follows", 4 * customers, &[("src", Integer(&|i| i / 6 * 3 / 2)), ("dst", Integer(&followed))])
}
