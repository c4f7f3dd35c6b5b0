//! A CSV file's encoding, text and cells.

use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use csv::{ReaderBuilder, StringRecord};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::options::CsvOptions;
use crate::catalog::input::Input;
use crate::catalog::notes::literal;
use crate::error::Error;

const BUFFER_BYTES: usize = 1 << 16;

/// Why a file cannot be read.
#[derive(Debug)]
pub struct Fault {
    cause: String,
    /// The option of `read_csv` that settles it.
    option: Option<&'static str>,
}

impl Fault {
    pub fn new(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), option: None }
    }

    pub fn at(line: u64, cause: impl std::fmt::Display) -> Self {
        Self::new(format!("line {line}: {cause}"))
    }

    pub fn settled_by(self, option: &'static str) -> Self {
        Self { option: Some(option), ..self }
    }

    pub fn in_file(self, path: &Path) -> Error {
        let advice = |option| format!(". For this file alone, use read_csv({}, {option} => …)", literal(path));
        Error::file(path, self.cause + &self.option.map(advice).unwrap_or_default())
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::new(error)
    }
}

/// The encoding that the start of the file shows, if it shows one.
pub fn marked_encoding(input: &Input) -> Result<Option<&'static Encoding>, Fault> {
    let mut start = Vec::new();
    input.bytes()?.take(BUFFER_BYTES as u64).read_to_end(&mut start)?;
    if start.starts_with(b"PK\x03\x04") || start.starts_with(b"\x1f\x8b") || start.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Fault::new("it is a workbook or an archive, not text; save or unpack it as CSV"));
    }
    // UTF-16 without a mark shows itself by the zero halves of its ASCII characters.
    let zeros = |first: usize| start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    let marked = Encoding::for_bom(&start).map(|(encoding, _)| encoding);
    Ok(marked
        .or((zeros(1) > start.len() / 8 + zeros(0)).then_some(UTF_16LE))
        .or((zeros(0) > start.len() / 8 + zeros(1)).then_some(UTF_16BE)))
}

/// The encoding in which the whole file is valid text.
pub fn detect_encoding(input: &Input, options: &CsvOptions) -> Result<&'static Encoding, Fault> {
    let marked = marked_encoding(input)?;
    let unicode = marked.unwrap_or(UTF_8);
    let Some((line, sample)) = first_invalid(input, unicode)? else { return Ok(unicode) };
    match options.encoding.filter(|_| marked.is_none()) {
        Some(chosen) => first_invalid(input, chosen)?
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
            ).settled_by("encoding"))
        }
    }
}

/// The first line that is not text in `encoding`, and the bytes around it.
fn first_invalid(input: &Input, encoding: &'static Encoding) -> Result<Option<(u64, Vec<u8>)>, Fault> {
    let mut file = BufReader::with_capacity(BUFFER_BYTES, input.bytes()?);
    let (mut decoder, mut text, mut line) =
        (encoding.new_decoder_without_bom_handling(), String::with_capacity(4 * BUFFER_BYTES), 1);
    loop {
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
pub fn text(input: &Input, encoding: &'static Encoding) -> io::Result<impl Read + Send + use<>> {
    let transcode = Some(encoding).filter(|&encoding| encoding != UTF_8);
    Ok(DecodeReaderBytesBuilder::new().encoding(transcode).utf8_passthru(true).strip_bom(true).build(input.bytes()?))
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
