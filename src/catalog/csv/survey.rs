//! The one pass over a CSV file that finds its faults, and the evidence for its types.

use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8};
use futures::TryStreamExt;
use memchr::memchr;

use super::evidence::{Evidence, Place};
use super::layout::Layout;
use super::options::CsvOptions;
use super::rows::{Piece, Rows, pieces};
use super::text::{Fault, detect_encoding, marked_encoding};
use crate::catalog::input::Input;
use crate::catalog::pieces::{Task, Tasks, blocking, in_order};
use crate::error::Result;

/// Few enough that their cells stay in the cache while each column is looked at.
const ROWS_AT_ONCE: usize = 1024;

/// What is known of a file, or of a piece of it.
pub struct Findings {
    pub columns: Vec<Evidence>,
    pub rows: usize,
    /// With its line.
    pub last_row: Option<(Vec<String>, u64)>,
}

impl Findings {
    fn new(layout: &Layout) -> Self {
        Self { columns: vec![Evidence::default(); layout.names.len()], rows: 0, last_row: None }
    }

    fn of(piece: &Piece, layout: &Layout, part: usize, null: Option<&str>) -> std::result::Result<Self, Fault> {
        if memchr(0, &piece.text).is_some() || Encoding::utf8_valid_up_to(&piece.text) < piece.text.len() {
            return Err(Fault::new("it is not text"));
        }
        let (mut found, mut rows) = (Self::new(layout), Rows::new(piece, layout));
        while rows.advance(ROWS_AT_ONCE)? {
            let (len, place) = (rows.lines.len(), |row: usize| Place { part, line: rows.lines[row] });
            for (column, evidence) in found.columns.iter_mut().enumerate() {
                evidence.see_all(len, |row| rows.cell(row, column), place, null);
            }
            let last = (0..layout.names.len()).map(|column| String::from_utf8_lossy(rows.cell(len - 1, column)).into());
            found.last_row = Some((last.collect(), rows.lines[len - 1]));
            found.rows += len;
        }
        Ok(found)
    }

    fn join(&mut self, later: Self) {
        self.columns.iter_mut().zip(later.columns).for_each(|(column, later)| column.join(later));
        self.rows += later.rows;
        self.last_row = later.last_row.or(self.last_row.take());
    }
}

/// `input` is the table's file number `part`.
pub async fn survey(input: Input, part: usize, options: CsvOptions) -> Result<(Arc<Layout>, Findings)> {
    // Nearly every file is UTF-8. Only a fault calls for the slow search for an encoding, whose own faults come first.
    let fault = match survey_as(None, &input, part, &options).await {
        Ok(found) => return Ok(found),
        Err(fault) => fault,
    };
    let (file, given) = (input.clone(), options.clone());
    let detect = move || detect_encoding(&file, &given).map_err(|fault| fault.in_file(&file.path));
    match blocking(&input.path, detect).await? {
        encoding if encoding == UTF_8 => Err(fault),
        encoding => survey_as(Some(encoding), &input, part, &options).await,
    }
}

/// Without an `encoding`, in which the whole file is known to be valid, it must be UTF-8.
async fn survey_as(
    encoding: Option<&'static Encoding>,
    input: &Input,
    part: usize,
    options: &CsvOptions,
) -> Result<(Arc<Layout>, Findings)> {
    let (file, options) = (input.clone(), options.clone());
    let start = move || {
        let in_file = |fault: Fault| fault.in_file(&file.path);
        if encoding.is_none() && marked_encoding(&file).map_err(in_file)?.is_some_and(|marked| marked != UTF_8) {
            return Err(in_file(Fault::new("it is not UTF-8")));
        }
        let layout = Arc::new(Layout::detect(&file, encoding.unwrap_or(UTF_8), &options).map_err(in_file)?);
        let (pieces, shared) = (pieces(&file, &layout).map_err(in_file)?, Arc::clone(&layout));
        let tasks = pieces.map(move |piece| -> Task<Findings> {
            let (layout, path, null) = (Arc::clone(&shared), file.path.clone(), options.null.clone());
            Box::new(move || {
                let found = piece.and_then(|piece| Findings::of(&piece, &layout, part, null.as_deref()));
                found.map_err(|fault| fault.in_file(&path))
            })
        });
        Ok((layout, Box::new(tasks) as Tasks<Findings>))
    };
    let (layout, tasks) = blocking(&input.path, start).await?;
    let (mut found, mut each) = (Findings::new(&layout), in_order(&input.path, tasks));
    while let Some(later) = each.try_next().await? {
        found.join(later);
    }
    Ok((layout, found))
}
