//! The pass over a whole CSV file that checks its layout and gathers the evidence for its types.
//!
//! The file is first read as standard CSV, strictly: every quote must be in its place and every row must have the same
//! width. If that fails, it is read again with other rules for quotes. So a standard file is surveyed once, and a
//! reading is accepted only if it accounts for the whole file.

use std::sync::Arc;

use encoding_rs::UTF_8;
use futures::TryStreamExt;

use super::dialect::{Delimiter, Quoting};
use super::evidence::Evidence;
use super::footer::{Footer, describe_last_row};
use super::layout::{Assumptions, Layout, skipped_comments};
use super::rows::{DataChunk, Rows, data_chunks};
use crate::catalog::chunks::{Task, Tasks, blocking, in_order};
use crate::catalog::input::Input;
use crate::catalog::notes::{Doubt, Fault, FaultKind, Place};
use crate::catalog::options::ReadOptions;
use crate::catalog::text::{Charset, check_text, read_in_any_encoding};
use crate::error::Result;

/// The cells of this many rows stay in the cache while each column is looked at.
const ROWS_AT_ONCE: usize = 1024;

/// The outcome of one reading of a file. It is `None` if the file has no rows at all.
type Outcome = std::result::Result<Option<Survey>, Fault>;

/// What is known of a file after it has been read once.
pub struct Survey {
    pub input: Input,
    pub(super) layout: Arc<Layout>,
    pub(super) findings: Findings,
    pub doubts: Vec<Doubt>,
    /// The columns that are left out of the table, because they have no name and no values.
    pub(super) empty_columns: Vec<usize>,
}

/// What the rows of a file, or of a chunk of it, show.
#[derive(Default)]
pub(super) struct Findings {
    pub columns: Vec<Evidence>,
    pub rows: usize,
    /// The cells and the line of the last row.
    last_row: Option<(Vec<String>, u64)>,
    first_comment: Option<u64>,
    /// The line of the first quoted cell whose contents look like rows.
    cell_like_rows: Option<u64>,
    notes: Option<Footer>,
}

impl Findings {
    fn new(layout: &Layout) -> Self {
        Self { columns: vec![Evidence::default(); layout.names.len()], ..Self::default() }
    }

    fn of(data: &DataChunk, layout: &Layout, part: usize, null: Option<&str>) -> std::result::Result<Self, Fault> {
        check_text(&data.chunk.text)?;
        let (mut found, mut rows) = (Self::new(layout), Rows::new(&data.chunk, layout));
        while rows.advance(ROWS_AT_ONCE)? {
            let (len, place) = (rows.lines.len(), |row: usize| Place { part, line: rows.lines[row] });
            for (column, evidence) in found.columns.iter_mut().enumerate() {
                evidence.observe_all(len, |row| rows.cell(row, column), place, null);
            }
            let last = (0..layout.names.len()).map(|column| String::from_utf8_lossy(rows.cell(len - 1, column)).into());
            found.last_row = Some((last.collect(), rows.lines[len - 1]));
            found.rows += len;
        }
        found.first_comment = rows.first_comment;
        found.cell_like_rows = rows.records.cell_that_looks_like_rows(layout.names.len());
        found.notes = data.notes;
        Ok(found)
    }

    fn merge(&mut self, later: Self) {
        for (column, later) in self.columns.iter_mut().zip(later.columns) {
            column.merge(later);
        }
        self.rows += later.rows;
        self.last_row = later.last_row.or(self.last_row.take());
        self.first_comment = self.first_comment.or(later.first_comment);
        self.cell_like_rows = self.cell_like_rows.or(later.cell_like_rows);
        self.notes = later.notes;
    }

    /// Returns the doubts about the rows below the header.
    fn doubts(&self, options: &ReadOptions) -> Vec<Doubt> {
        let mut doubts = Vec::from_iter(self.first_comment.map(skipped_comments));
        if let Some(notes) = self.notes {
            let doubt = Doubt::new(notes.start.line, "the lines from here on are skipped as notes");
            doubts.push(doubt.advise("If they are data", "footer_rows => 0"));
        }
        if options.footer_rows.is_none()
            && let Some((cells, line)) = &self.last_row
            && let Some(what) = describe_last_row(cells, &self.columns, self.rows)
        {
            let rows = 1 + self.notes.map_or(0, |notes| notes.rows);
            let doubt = Doubt::new(*line, format!("the last row looks like {what}, but is read as data"));
            doubts.push(doubt.advise("To leave it out", format!("footer_rows => {rows}")));
        }
        doubts
    }
}

/// Surveys a CSV file. Returns `None` if it has no rows at all.
pub async fn survey_file(input: Input, options: ReadOptions) -> Result<Option<Survey>> {
    let read = |charset| survey_in_any_dialect(&input, charset, &options);
    let (mut survey, doubt) = read_in_any_encoding(&input, options.encoding(), read).await?;
    if let Some(survey) = &mut survey {
        survey.doubts.extend(doubt);
    }
    Ok(survey)
}

/// Surveys a workbook's sheet that has been written as CSV. For each column, `last_typed_lines` has the last line on
/// which the sheet stores a number, a date or a Boolean, or zero.
pub async fn survey_sheet(input: &Input, last_typed_lines: &[u64], options: &ReadOptions) -> Result<Option<Survey>> {
    let charset = Charset::Single(UTF_8);
    let assumed = Assumptions { charset, quoting: Quoting::Standard, spaces_before_quotes: false, is_sheet: true };
    let Some(mut survey) = survey_once(input, assumed, options).await?.map_err(|fault| input.error(fault))? else {
        return Ok(None);
    };
    for (column, &line) in survey.findings.columns.iter_mut().zip(last_typed_lines) {
        column.set_stored_as_text(line < survey.layout.data_start.line);
    }
    // A table need not start in the sheet's first column.
    let is_empty = |column: &usize| survey.findings.columns[*column].is_empty();
    survey.empty_columns = survey.layout.unnamed.iter().copied().filter(is_empty).collect();
    Ok(Some(survey))
}

async fn survey_in_any_dialect(input: &Input, charset: Charset, options: &ReadOptions) -> Result<Option<Survey>> {
    let with = |quoting, spaces_before_quotes| {
        survey_once(input, Assumptions { charset, quoting, spaces_before_quotes, is_sheet: false }, options)
    };
    let declared = match (options.quote.as_deref(), options.backslash_escapes) {
        (Some(""), _) => Some(Quoting::None),
        (_, Some(true)) => Some(Quoting::Backslash),
        (Some(_), _) | (_, Some(false)) => Some(Quoting::Standard),
        (None, None) => None,
    };
    if let Some(quoting) = declared {
        return with(quoting, false).await?.map_err(|fault| input.error(fault));
    }

    let first_fault = match with(Quoting::Standard, false).await? {
        Ok(Some(standard)) if standard.findings.cell_like_rows.is_some() => {
            return Ok(Some(standard.or_without_swallowed_rows(with(Quoting::Lenient, false).await?)));
        }
        Ok(survey) => return Ok(survey),
        Err(fault) if fault.kind == FaultKind::Other => return Err(input.error(fault)),
        Err(fault) => fault,
    };

    let (line, is_unclosed) = (first_fault.line.unwrap_or(1), first_fault.kind == FaultKind::UnclosedQuote);
    let mut furthest_fault = first_fault;
    for (quoting, spaces) in [(Quoting::Standard, true), (Quoting::Backslash, false), (Quoting::Lenient, false)] {
        let mut survey = match with(quoting, spaces).await? {
            Ok(Some(survey)) => survey,
            Err(fault) if fault.kind == FaultKind::Other || fault.line > furthest_fault.line => {
                furthest_fault = fault;
                if furthest_fault.kind == FaultKind::Other {
                    break;
                }
                continue;
            }
            _ => continue,
        };
        if quoting == Quoting::Backslash {
            let doubt = Doubt::new(line, "a backslash is read as the escape for a quote, here and in all quoted cells");
            survey.doubts.push(doubt.advise("If quotes are ordinary characters", "quote => ''"));
        } else if quoting == Quoting::Lenient {
            // Most programs that write tabs never quote. Elsewhere, an unclosed quote is the sign of a cut-off file.
            if survey.has_tabs() {
                survey = survey.or_without_quoting(with(Quoting::None, false).await?);
            } else if is_unclosed {
                break;
            }
            survey.doubts.push(stray_quote(line));
        }
        return Ok(Some(survey));
    }
    Err(input.error(furthest_fault))
}

fn stray_quote(line: u64) -> Doubt {
    Doubt::new(line, "a quote on this line does not enclose a whole cell, so such quotes are kept as text")
        .advise("If no cell is quoted", "quote => ''")
}

impl Survey {
    fn has_tabs(&self) -> bool {
        self.layout.dialect.delimiter == Delimiter::TAB
    }

    fn typed_columns(&self) -> usize {
        self.findings.columns.iter().filter(|column| !column.is_text()).count()
    }

    /// Chooses between this standard reading, in which a quoted cell looks like rows, and a `lenient` one, in which
    /// they are rows. They are rows if they fit the types of the columns.
    fn or_without_swallowed_rows(mut self, lenient: Outcome) -> Self {
        let (Some(line), Ok(Some(mut lenient))) = (self.findings.cell_like_rows, lenient) else { return self };
        if lenient.typed_columns() >= self.typed_columns() && (self.typed_columns() > 0 || self.has_tabs()) {
            let message = "a quote on this line is kept as text, since the lines up to the next quote look like rows";
            lenient.doubts.push(Doubt::new(line, message).advise("If they are one cell", "quote => '\"'"));
            return lenient;
        }
        let doubt = Doubt::new(line, "a quoted cell starts on this line, but the lines in it look like rows");
        self.doubts.push(doubt.advise("If they are rows", "quote => ''"));
        self
    }

    /// Prefers a reading in which no quote is removed, unless it shows that the file does quote its names or values.
    fn or_without_quoting(self, unquoted: Outcome) -> Self {
        match unquoted {
            Ok(Some(other))
                if other.layout.names == self.layout.names && other.typed_columns() == self.typed_columns() =>
            {
                other
            }
            _ => self,
        }
    }
}

/// Reads the whole file under one set of assumptions.
async fn survey_once(input: &Input, assumed: Assumptions, options: &ReadOptions) -> Result<Outcome> {
    // A failure of the store must not pass for a reason to prefer another dialect.
    let failed =
        |fault: Fault| if fault.kind == FaultKind::Unavailable { Err(input.error(fault)) } else { Ok(Err(fault)) };
    let (file, own_options) = (input.clone(), options.clone());
    let (layout, tasks) = match blocking(&input.path, move || Ok(start_survey(&file, assumed, own_options))).await? {
        Ok(Some(started)) => started,
        Ok(None) => return Ok(Ok(None)),
        Err(fault) => return failed(fault),
    };

    let (mut findings, mut chunks) = (Findings::new(&layout), in_order(&input.path, tasks));
    while let Some(outcome) = chunks.try_next().await? {
        match outcome {
            Ok(later) => findings.merge(later),
            Err(fault) => return failed(fault),
        }
    }

    let doubts = [layout.doubts.clone(), findings.doubts(options)].concat();
    let width = layout.names.len();
    let last_with_values = (layout.used_width..width).rfind(|&column| !findings.columns[column].is_empty());
    let empty_columns = (last_with_values.map_or(layout.used_width, |last| last + 1)..width).collect();
    Ok(Ok(Some(Survey { input: input.for_scans(), layout, findings, doubts, empty_columns })))
}

type ChunkSurveys = Tasks<std::result::Result<Findings, Fault>>;

/// Detects the layout, and returns it with a task for each chunk of the data.
fn start_survey(
    input: &Input,
    assumed: Assumptions,
    options: ReadOptions,
) -> std::result::Result<Option<(Arc<Layout>, ChunkSurveys)>, Fault> {
    let Some(layout) = Layout::detect(input, assumed, &options)? else { return Ok(None) };
    let layout = Arc::new(layout);
    let (shared, part) = (Arc::clone(&layout), input.part);
    let tasks = data_chunks(input, Arc::clone(&layout))?.map(move |chunk| -> Task<_> {
        let (layout, null) = (Arc::clone(&shared), options.null.clone());
        Box::new(move || Ok(chunk.and_then(|chunk| Findings::of(&chunk, &layout, part, null.as_deref()))))
    });
    Ok(Some((layout, Box::new(tasks))))
}
