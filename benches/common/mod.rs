//! What the benchmarks share: where their data goes, and how a query is timed.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Instant;

use nonesuch::Database;
use nonesuch::arrow::array::RecordBatch;
use nonesuch::datafusion::parquet::arrow::ArrowWriter;
use nonesuch::datafusion::parquet::basic::Compression;
use nonesuch::datafusion::parquet::file::properties::WriterProperties;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Returns the arguments after `cargo bench --bench NAME --`.
pub fn arguments() -> Vec<String> {
    std::env::args().skip(1).filter(|argument| !argument.starts_with("--")).collect()
}

/// Returns the folder `target/tmp/NAME`. If that does not exist yet, `generate` fills it first.
pub fn catalog(name: &str, generate: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    if !folder.exists() {
        let draft = folder.with_extension("draft");
        fs::create_dir_all(&draft)?;
        generate(&draft)?;
        fs::rename(draft, &folder)?;
    }
    println!("data: {}", folder.display());
    Ok(folder)
}

pub fn write_table(folder: &Path, name: &str, batches: impl Iterator<Item = Result<RecordBatch>>) -> Result<()> {
    let mut batches = batches.peekable();
    let Some(Ok(first)) = batches.peek() else { return batches.next().ok_or("a table has no rows")?.map(drop) };
    let properties =
        WriterProperties::builder().set_compression(Compression::SNAPPY).set_max_row_group_row_count(Some(122_880));
    let draft = folder.join(format!("{name}.draft"));
    let mut writer = ArrowWriter::try_new(File::create(&draft)?, first.schema(), Some(properties.build()))?;
    batches.try_for_each(|batch| Ok::<_, Box<dyn std::error::Error>>(writer.write(&batch?)?))?;
    writer.close()?;
    fs::rename(draft, folder.join(format!("{name}.parquet")))?;
    Ok(())
}

/// Runs `work`, and returns how many seconds it took.
pub fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

/// Returns how many seconds `sql` takes, from parsing its text to reading its last row.
pub fn time(database: &Database, sql: &str) -> Result<f64> {
    seconds(|| Ok(database.execute(sql)?))
}
