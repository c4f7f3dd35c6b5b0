//! Adds Nonesuch to a DataFusion session that has its own tables: `cargo run --example datafusion_session`.

use nonesuch::datafusion::error::Result;
use nonesuch::datafusion::prelude::{CsvReadOptions, SessionContext};

#[tokio::main]
async fn main() -> Result<()> {
    let session = SessionContext::new();
    for table in ["customers", "products", "purchases"] {
        let path = format!("{}/catalog/{table}.csv", env!("CARGO_MANIFEST_DIR"));
        session.register_csv(table, path, CsvReadOptions::new()).await?;
    }

    nonesuch::install(&session);

    let sql = "
        SELECT c.id, count(*) AS unbought FROM customers c, products p
        WHERE p.id NOT IN (SELECT product FROM purchases WHERE customer = c.id)
        GROUP BY c.id ORDER BY c.id";
    let query = session.sql(sql).await?;
    println!("{}", query.clone().into_optimized_plan()?);
    query.show().await
}
