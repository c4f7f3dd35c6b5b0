//! Splits a JSON file into chunks of whole records.
//!
//! The records are the elements of the file's array if it starts with `[`, and otherwise its values, however they are
//! spread over lines. The array's own brackets are removed, so every chunk is just values, with or without commas
//! between them, and an array is never held whole.

use std::io::{BufRead, BufReader};

use memchr::{memchr_iter, memmem};

use super::scanner::{Scanner, string_len};
use crate::catalog::chunks::{Chunk, Chunker};
use crate::catalog::input::Input;
use crate::catalog::notes::Fault;
use crate::catalog::text::Charset;

/// Returns the records below the first `skip` lines of a file, in chunks.
pub fn record_chunks(
    input: &Input,
    charset: Charset,
    skip: u64,
) -> Result<impl Iterator<Item = Result<Chunk, Fault>> + Send + use<>, Fault> {
    let (mut text, mut line) = (BufReader::new(charset.open(input)?), 1);
    while line <= skip && text.skip_until(b'\n')? > 0 {
        line += 1;
    }
    while let Some(&byte) = text.fill_buf()?.first().filter(|byte| byte.is_ascii_whitespace()) {
        line += u64::from(byte == b'\n');
        text.consume(1);
    }
    let is_array = text.fill_buf()?.starts_with(b"[");
    text.consume(usize::from(is_array));

    let mut chunker = Chunker::new(text, line, b'\n', input.max_record_bytes);
    let mut next = move || {
        let Some(mut chunk) = chunker.next(|text| whole_records(text, is_array))? else { return Ok(None) };
        if is_array && chunk.is_last {
            remove_closing_bracket(&mut chunk)?;
        }
        Ok(Some(chunk))
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}

fn remove_closing_bracket(chunk: &mut Chunk) -> Result<(), Fault> {
    let text = chunk.text.trim_ascii_end();
    if let Some(before) = text.strip_suffix(b"]") {
        chunk.text.truncate(before.len());
        return Ok(());
    }
    let line = chunk.first_line + memchr_iter(b'\n', text).count() as u64;
    Err(Fault::at(line, "the file does not end where its array does; it is cut short, or has text after the array"))
}

/// Returns how many bytes of `text` are whole records. The text must start between two records.
fn whole_records(text: &[u8], is_array: bool) -> usize {
    // A string has no raw line break, and inside a value a comma comes between two objects. So a closing brace, a line
    // break and an opening brace are the border of two records, and JSON Lines can be split without parsing it.
    if !is_array
        && let Some(border) = memmem::rfind(text, b"\n{")
        && text[..border].trim_ascii_end().ends_with(b"}")
    {
        return border + 1;
    }

    let (mut index, mut depth, mut whole) = (0, 0, 0);
    while let Some(byte) = text.get(index) {
        let mut len = 1;
        match byte {
            b'"' => match string_len(&text[index..]) {
                Some((string_len, _)) => len = string_len,
                None => break,
            },
            b'{' | b'[' => depth += 1,
            b'}' | b']' if depth > 0 => depth -= 1,
            // The bracket that closes the file's array has to stay for the last chunk, unless text follows it.
            b']' if text[index + 1..].trim_ascii().is_empty() => break,
            _ => {}
        }
        index += len;
        if depth == 0 && matches!(byte, b'}' | b']' | b',' | b'\n') {
            whole = index;
        }
    }
    whole
}

/// Moves `scanner`, which is between two records of a chunk, to the next one. Returns false if there is none.
pub fn next_record(scanner: &mut Scanner) -> Result<bool, Fault> {
    scanner.take(b',');
    match scanner.peek() {
        Some(b']') => {
            let cause = "there is text after the array; the file must be one array, or a sequence of objects";
            Err(Fault::at(scanner.line, cause))
        }
        next => Ok(next.is_some()),
    }
}
