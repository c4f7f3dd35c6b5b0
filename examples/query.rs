//! Opens a catalog, adds a table from Arrow, and reads a query's rows: `cargo run --example query`.

use std::sync::Arc;

use futures::TryStreamExt;
use nonesuch::Database;
use nonesuch::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use nonesuch::arrow::util::pretty::print_batches;

const UNBOUGHT: &str = "
    SELECT c.name, count(*) AS unbought, min(p.price) AS cheapest
    FROM customers c JOIN invited i ON i.customer = c.id, products p
    WHERE p.price < $1
      AND NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)
    GROUP BY c.name ORDER BY c.name";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::open(concat!(env!("CARGO_MANIFEST_DIR"), "/catalog"))?;
    let invited = RecordBatch::try_from_iter([("customer", Arc::new(Int64Array::from(vec![1, 2, 5])) as ArrayRef)])?;
    db.register_batches("invited", invited.schema(), vec![invited])?;

    for block in db.explain(UNBOUGHT, &[50.into()])? {
        println!("{}, on the {} engine", block.class(), block.engine());
    }
    for batch in db.query(UNBOUGHT, &[50.into()])? {
        print_batches(&[batch?])?;
    }

    // A query can also run without blocking, on any async runtime.
    futures::executor::block_on(async {
        let mut rows = db.query_async(UNBOUGHT, &[10.into()]).await?;
        while let Some(batch) = rows.try_next().await? {
            print_batches(&[batch])?;
        }
        Ok(())
    })
}
