//! Finds a text file's character encoding, and decodes it to UTF-8.
//!
//! Nearly every file is UTF-8, and finding another encoding takes a pass over the file. So a reader first assumes the
//! encoding that the first bytes show, and [`read_in_any_encoding`] searches for another only if that reading fails.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, MACINTOSH, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::{memchr, memchr_iter};

use super::chunks::blocking;
use super::input::Input;
use super::notes::{Doubt, Fault};
use crate::error::Result;

const BUFFER_BYTES: usize = 1 << 16;
/// The guess of a code page rests on this many bytes of the lines that are not ASCII.
const SAMPLE_BYTES: usize = 1 << 16;

/// The character encoding of a file.
#[derive(Clone, Copy, PartialEq)]
pub enum Charset {
    Single(&'static Encoding),
    /// UTF-8 with some bytes of Windows-1252, as in a file that was joined from two sources.
    Mixed,
}

impl Charset {
    const UTF_8: Self = Self::Single(UTF_8);

    /// Opens `input` as UTF-8 without a byte-order mark. A file that is UTF-8 already is passed on unchecked.
    pub fn open(self, input: &Input) -> io::Result<Box<dyn Read + Send>> {
        let mut builder = DecodeReaderBytesBuilder::new();
        builder.utf8_passthru(true).strip_bom(true);
        Ok(match self {
            Self::Mixed => Box::new(MixedDecoder { source: input.bytes()?, rest: Vec::new(), text: Cursor::default() }),
            Self::Single(encoding) if encoding == UTF_8 => Box::new(builder.build(input.bytes()?)),
            Self::Single(encoding) => Box::new(builder.encoding(Some(encoding)).build(input.bytes()?)),
        })
    }
}

/// Fails unless `bytes` are UTF-8 text. Every reader checks its chunks with this, which is how a wrong encoding is noticed.
pub fn check_text(bytes: &[u8]) -> std::result::Result<(), Fault> {
    if memchr(0, bytes).is_some() || Encoding::utf8_valid_up_to(bytes) < bytes.len() {
        return Err(Fault::new("it is not text"));
    }
    Ok(())
}

/// Calls `read` with the encoding of `input`. `declared` is the user's encoding for files that are not Unicode.
/// Without one, the encoding of such a file is guessed, and a doubt says so.
pub async fn read_in_any_encoding<T, F: Future<Output = Result<T>>>(
    input: &Input,
    declared: Option<&'static Encoding>,
    read: impl Fn(Charset) -> F,
) -> Result<(T, Option<Doubt>)> {
    let file = input.clone();
    let marked = blocking(&input.path, move || marked_encoding(&file).map_err(|fault| file.error(fault))).await?;
    let mut error_as_utf8 = None;
    if marked.is_none_or(|encoding| encoding == UTF_8) {
        match read(Charset::UTF_8).await {
            Ok(contents) => return Ok((contents, None)),
            Err(error) => error_as_utf8 = Some(error),
        }
    }

    let file = input.clone();
    let search = move || find_encoding(&file, marked, declared).map_err(|fault| file.error(fault));
    let (charset, doubt) = blocking(&input.path, search).await?;
    match error_as_utf8 {
        Some(error) if charset == Charset::UTF_8 => Err(error),
        _ => Ok((read(charset).await?, doubt)),
    }
}

/// Returns the encoding that the start of the file shows, if it shows one.
fn marked_encoding(input: &Input) -> std::result::Result<Option<&'static Encoding>, Fault> {
    let mut start = Vec::new();
    input.bytes()?.take(BUFFER_BYTES as u64).read_to_end(&mut start)?;
    if [&b"PK\x03\x04"[..], b"\x1f\x8b", b"\xd0\xcf\x11\xe0"].iter().any(|magic| start.starts_with(magic)) {
        return Err(Fault::new("it is a workbook or an archive, not text; use read_xlsx, or unpack it"));
    }
    if let Some((encoding, _)) = Encoding::for_bom(&start) {
        return Ok(Some(encoding));
    }
    // UTF-16 without a mark shows itself by the zero halves of its ASCII characters.
    let odd_zeros = memchr_iter(0, &start).filter(|index| index % 2 == 1).count();
    let even_zeros = memchr_iter(0, &start).count() - odd_zeros;
    if odd_zeros.abs_diff(even_zeros) <= start.len() / 8 {
        return Ok(None);
    }
    Ok(Some(if odd_zeros > even_zeros { UTF_16LE } else { UTF_16BE }))
}

/// Returns an encoding in which the whole file is valid text.
fn find_encoding(
    input: &Input,
    marked: Option<&'static Encoding>,
    declared: Option<&'static Encoding>,
) -> std::result::Result<(Charset, Option<Doubt>), Fault> {
    let unicode = marked.unwrap_or(UTF_8);
    let Some(line) = first_invalid_line(input, unicode)? else { return Ok((Charset::Single(unicode), None)) };
    if marked.is_some() {
        return Err(Fault::at(line, format!("the text is not valid {}, or is cut short", unicode.name())));
    }
    if let Some(declared) = declared {
        return match first_invalid_line(input, declared)? {
            None => Ok((Charset::Single(declared), None)),
            Some(line) => Err(Fault::at(line, format!("the text is not valid {}", declared.name()))),
        };
    }

    let (charset, how) = match guess_encoding(input)? {
        Charset::Mixed => {
            // Any bytes are valid Windows-1252, so this only refuses a NUL character.
            first_invalid_line(input, WINDOWS_1252)?;
            (Charset::Mixed, "the bytes in the file that are not UTF-8 are read as windows-1252".into())
        }
        Charset::Single(guess) => {
            // Any bytes are valid Windows-1252.
            let encoding = if first_invalid_line(input, guess)?.is_none() { guess } else { WINDOWS_1252 };
            (Charset::Single(encoding), format!("the file is read as {}", encoding.name()))
        }
    };
    let doubt = Doubt::new(line, format!("this line is not UTF-8, so {how}"));
    Ok((charset, Some(doubt.advise("If letters look wrong", "encoding => '…'"))))
}

/// Guesses the encoding of a file that is not all UTF-8, from its lines that are not ASCII.
fn guess_encoding(input: &Input) -> io::Result<Charset> {
    let mut file = BufReader::with_capacity(BUFFER_BYTES, input.bytes()?);
    let (mut sample, mut utf8_lines, mut other_lines) = (Vec::new(), 0, 0);
    let (mut has_line_feed, mut has_carriage_return) = (false, false);
    let mut buffer = Vec::new();
    while sample.len() < SAMPLE_BYTES && file.by_ref().take(1 << 20).read_until(b'\n', &mut buffer)? > 0 {
        has_line_feed |= buffer.ends_with(b"\n");
        has_carriage_return |= buffer.contains(&b'\r');
        for line in buffer.split_inclusive(|&byte| byte == b'\r').filter(|line| !line.is_ascii()) {
            if str::from_utf8(line).is_ok() {
                utf8_lines += 1;
            } else {
                other_lines += 1;
                sample.extend_from_slice(line);
            }
        }
        buffer.clear();
    }
    // Text in a code page is seldom valid UTF-8 by chance.
    if utf8_lines >= other_lines {
        return Ok(Charset::Mixed);
    }

    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, false);
    let guess = detector.guess(None, Utf8Detection::Deny);
    // The detector does not know Mac Roman, which old Mac programs wrote with CR between lines. Its small letters and
    // punctuation are below 0xE0, where those of the Windows code pages begin.
    let high_bytes = |range: std::ops::RangeInclusive<u8>| sample.iter().filter(|byte| range.contains(byte)).count();
    let is_mac = has_carriage_return && !has_line_feed && high_bytes(0x80..=0xdf) > high_bytes(0xe0..=0xff);
    Ok(Charset::Single(if is_mac && guess.is_single_byte() { MACINTOSH } else { guess }))
}

/// Returns the number of the first line that is not valid in `encoding`.
fn first_invalid_line(input: &Input, encoding: &'static Encoding) -> std::result::Result<Option<u64>, Fault> {
    let mut file = BufReader::with_capacity(BUFFER_BYTES, input.bytes()?);
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let mut text = String::with_capacity(4 * BUFFER_BYTES);
    // Lines end in LF, or else in CR alone.
    let (mut line_feeds, mut carriage_returns) = (0, 0);
    loop {
        let bytes = file.fill_buf()?;
        text.clear();
        let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut text, bytes.is_empty());
        let nul = memchr(0, text.as_bytes());
        let valid = &text.as_bytes()[..nul.unwrap_or(text.len())];
        line_feeds += memchr_iter(b'\n', valid).count() as u64;
        carriage_returns += memchr_iter(b'\r', valid).count() as u64;
        let line = 1 + if line_feeds > 0 { line_feeds } else { carriage_returns };

        if nul.is_some() {
            return Err(Fault::at(line, "there is a NUL character, so this is not a text file, or it is corrupt"));
        }
        match result {
            DecoderResult::Malformed(..) => return Ok(Some(line)),
            _ if bytes.is_empty() => return Ok(None),
            _ => file.consume(read),
        }
    }
}

/// Decodes [`Charset::Mixed`].
struct MixedDecoder {
    source: Box<dyn Read + Send>,
    /// The last bytes that were read, if they may be the start of a UTF-8 character.
    rest: Vec<u8>,
    text: Cursor<Vec<u8>>,
}

impl Read for MixedDecoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.text.fill_buf()?.is_empty() {
            let mut bytes = std::mem::take(&mut self.rest);
            let has_more = self.source.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut bytes)? == BUFFER_BYTES;
            if has_more && let Some(last) = bytes.utf8_chunks().last() {
                self.rest = bytes.split_off(bytes.len() - last.invalid().len());
            }
            let mut text = Vec::new();
            for run in bytes.utf8_chunks() {
                text.extend_from_slice(run.valid().as_bytes());
                text.extend_from_slice(WINDOWS_1252.decode_without_bom_handling(run.invalid()).0.as_bytes());
            }
            self.text = Cursor::new(text);
        }
        self.text.read(buffer)
    }
}
