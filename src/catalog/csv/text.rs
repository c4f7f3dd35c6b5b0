//! A CSV file's encoding, text and cells.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use csv::{ReaderBuilder, StringRecord};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::options::CsvOptions;
use crate::catalog::file::Wanted;
use crate::error::Error;

const BUFFER_BYTES: usize = 1 << 16;

/// Why a file cannot be read.
#[derive(Debug)]
pub struct Fault(String);

impl Fault {
    pub fn at(line: u64, cause: impl std::fmt::Display) -> Self {
        Self(format!("line {line}: {cause}"))
    }

    pub fn in_file(self, path: &Path) -> Error {
        Error::file(path, self.0)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self(error.to_string())
    }
}

impl From<csv::Error> for Fault {
    fn from(error: csv::Error) -> Self {
        Self(error.to_string())
    }
}

/// The encoding in which the whole file is valid text.
pub fn detect_encoding(path: &Path, options: &CsvOptions, wanted: &Wanted) -> Result<&'static Encoding, Fault> {
    let mut file = BufReader::with_capacity(BUFFER_BYTES, std::fs::File::open(path)?);
    let start = file.fill_buf()?;
    if start.starts_with(b"PK\x03\x04") || start.starts_with(b"\x1f\x8b") || start.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Fault("it is a workbook or a compressed file, not text; save or unpack it as CSV".into()));
    }
    // UTF-16 without a mark shows itself by the zero halves of its ASCII characters.
    let zeros = |first: usize| start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let marked = Encoding::for_bom(start).map(|(encoding, _)| encoding);
    let marked = marked
        .or((zeros(1) > start.len() / 8 + zeros(0)).then_some(UTF_16LE))
        .or((zeros(0) > start.len() / 8 + zeros(1)).then_some(UTF_16BE));
    let unicode = marked.unwrap_or(UTF_8);
    let Some((line, sample)) = first_invalid(path, unicode, wanted)? else { return Ok(unicode) };
    match options.encoding.filter(|_| marked.is_none()) {
        Some(chosen) => first_invalid(path, chosen, wanted)?
            .map_or(Ok(chosen), |(line, _)| Err(Fault::at(line, format!("the text is not valid {}", chosen.name())))),
        None if marked.is_some() => {
            Err(Fault::at(line, format!("the text is not valid {}, or is cut short", unicode.name())))
        }
        None => {
            let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
            detector.feed(&sample, false);
            let guess = detector.guess(None, Utf8Detection::Deny).name();
            Err(Fault::at(
                line,
                format!(
                    "the text is not UTF-8, and does not say what its encoding is. It looks like {guess}: if so, SET nonesuch.csv_encoding = '{guess}'"
                ),
            ))
        }
    }
}

/// The first line that is not text in `encoding`, and the bytes around it.
fn first_invalid(path: &Path, encoding: &'static Encoding, wanted: &Wanted) -> Result<Option<(u64, Vec<u8>)>, Fault> {
    let mut file = BufReader::with_capacity(BUFFER_BYTES, std::fs::File::open(path)?);
    let (mut decoder, mut text, mut line) =
        (encoding.new_decoder_without_bom_handling(), String::with_capacity(4 * BUFFER_BYTES), 1);
    while wanted.still() {
        let bytes = file.fill_buf()?;
        text.clear();
        let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut text, bytes.is_empty());
        let before_nul = text.split('\0').next().unwrap_or_default();
        line += before_nul.bytes().filter(|&byte| byte == b'\n').count() as u64;
        match result {
            _ if before_nul.len() < text.len() => {
                return Err(Fault::at(line, "there is a NUL character, so this is not a text file, or it is corrupt"));
            }
            DecoderResult::Malformed(..) => return Ok(Some((line, bytes.to_vec()))),
            _ if bytes.is_empty() => break,
            _ => file.consume(read),
        }
    }
    Ok(None)
}

/// The file as UTF-8, without its byte-order mark.
pub fn text(path: &Path, encoding: &'static Encoding) -> io::Result<impl Read + use<>> {
    let transcode = Some(encoding).filter(|&encoding| encoding != UTF_8);
    Ok(DecodeReaderBytesBuilder::new()
        .encoding(transcode)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(std::fs::File::open(path)?))
}

pub fn reader<R: Read>(text: R, delimiter: u8) -> csv::Reader<R> {
    ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .buffer_capacity(BUFFER_BYTES)
        .from_reader(text)
}

pub fn is_blank(record: &StringRecord) -> bool {
    record.iter().all(|cell| cell.trim().is_empty())
}

/// The line on which `record` starts, once `reader` has just read it.
pub fn line_of<R: Read>(record: &StringRecord, reader: &csv::Reader<R>, crlf: bool) -> u64 {
    // A record's own position is before any empty lines that precede it, so count back from its end.
    let inside = record.as_slice().bytes().filter(|&byte| byte == b'\n').count() as u64;
    (reader.position().line() - inside).saturating_sub(u64::from(!crlf)).max(1)
}

/// A cell without the spaces around it, or the quotes that those hid from the parser.
pub fn unpadded(cell: &str) -> &str {
    let trimmed = cell.trim();
    trimmed
        .strip_prefix('"')
        .and_then(|inner| inner.strip_suffix('"'))
        .filter(|_| cell.starts_with(' '))
        .unwrap_or(trimmed)
}
