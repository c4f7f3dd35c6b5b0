//! Reads a JSON file as one object on each line, even if it is an array.
//!
//! An array is rewritten as it streams by, a byte for a byte: its brackets and commas become line breaks, and the
//! line breaks that it had become spaces. So it is never held whole, and the parser checks each of its elements.

use std::io::{self, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use memchr::memrchr;

use crate::catalog::input::Input;
use crate::catalog::pieces::Cutter;

/// The file's text, in pieces of whole lines.
pub fn pieces(input: &Input) -> io::Result<impl Iterator<Item = io::Result<Vec<u8>>> + Send + use<>> {
    let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input.bytes()?);
    let mut cutter = Cutter::new(Lines { text, place: Place::Start, depth: 0 });
    let whole = |text: &[u8]| memrchr(b'\n', text).map_or(0, |place| place + 1);
    Ok(std::iter::from_fn(move || cutter.next(whole).transpose()).map(|piece| Ok(piece?.text)))
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Start,
    /// The file is not an array.
    Lines,
    Array,
    String,
    /// After a backslash in a string.
    Escape,
    End,
}

struct Lines<R> {
    text: R,
    place: Place,
    /// The brackets and braces that are open inside the array.
    depth: usize,
}

impl<R: Read> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.text.read(buffer)?;
        if len == 0 && !buffer.is_empty() && matches!(self.place, Place::Array | Place::String | Place::Escape) {
            return Err(io::Error::other("the array is never closed; the file may be cut short"));
        }
        for byte in &mut buffer[..len] {
            match (self.place, *byte) {
                (Place::Lines, _) => break,
                (Place::String, b'"') => self.place = Place::Array,
                (Place::String, b'\\') => self.place = Place::Escape,
                (Place::String, _) => {}
                (Place::Escape, _) | (Place::Array, b'"') => self.place = Place::String,
                (Place::Array, b'\n') => *byte = b' ',
                (Place::Array, b',') if self.depth == 0 => *byte = b'\n',
                (Place::Array, b']') if self.depth == 0 => (self.place, *byte) = (Place::End, b'\n'),
                (Place::Array, b'[' | b'{') => self.depth += 1,
                (Place::Array, b']' | b'}') => self.depth = self.depth.saturating_sub(1),
                (Place::Array, _) | (_, b' ' | b'\t' | b'\r' | b'\n') => {}
                (Place::Start, b'[') => (self.place, *byte) = (Place::Array, b'\n'),
                (Place::Start, _) => self.place = Place::Lines,
                (Place::End, _) => {
                    return Err(io::Error::other(
                        "there is text after the array; the file must be one array of objects, or one object on each line",
                    ));
                }
            }
        }
        Ok(len)
    }
}
