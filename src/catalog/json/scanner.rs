//! Walks through JSON text without building a tree.
//!
//! Arrow's reader and serde's are not used for this, because both refuse the `NaN` and `Infinity` that Python writes,
//! and Arrow's cannot give a value's own text, which a field of several shapes needs.

use std::borrow::Cow;

use memchr::memchr2;

use crate::catalog::notes::{Fault, shortened};

/// Values are walked by recursion, so their depth is limited.
const MAX_DEPTH: usize = 100;

/// A value that is not an object or an array.
pub enum Scalar<'a> {
    Null,
    Boolean,
    /// The digits, with any sign.
    Integer(&'a str),
    /// A number with a fraction or an exponent, or `NaN` or an infinity.
    Float(&'a str),
    String(Cow<'a, str>),
}

pub struct Scanner<'a> {
    text: &'a str,
    at: usize,
    pub line: u64,
    depth: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str, line: u64) -> Self {
        Self { text, at: 0, line, depth: 0 }
    }

    /// Skips white space, and returns the next byte without taking it.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b'\n' => self.line += 1,
                b' ' | b'\t' | b'\r' => {}
                byte => return Some(byte),
            }
            self.at += 1;
        }
    }

    /// Takes the next byte if it is `byte`.
    pub fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    #[cold]
    fn unexpected(&mut self, expected: &str) -> Fault {
        self.peek();
        let cause = match self.text[self.at..].lines().next() {
            Some(found) => format!("this is not JSON: {expected} should come before {}", shortened(found)),
            None => "a value is never closed; the file may be cut short".into(),
        };
        Fault::at(self.line, cause)
    }

    /// Reads an object. `member` is called with each key, and must read the value.
    pub fn object(&mut self, mut member: impl FnMut(&mut Self, &str) -> Result<(), Fault>) -> Result<(), Fault> {
        self.sequence(b'{', b'}', |scanner| {
            if scanner.peek() != Some(b'"') {
                return Err(scanner.unexpected("a name in double quotes"));
            }
            let key = scanner.string()?;
            if !scanner.take(b':') {
                return Err(scanner.unexpected("a colon"));
            }
            member(scanner, &key)
        })
    }

    /// Reads an array. `element` must read each value.
    pub fn array(&mut self, element: impl FnMut(&mut Self) -> Result<(), Fault>) -> Result<(), Fault> {
        self.sequence(b'[', b']', element)
    }

    /// Reads items with commas between them. A comma may also follow the last one.
    fn sequence(
        &mut self,
        open: u8,
        close: u8,
        mut item: impl FnMut(&mut Self) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        if !self.take(open) {
            return Err(self.unexpected(&format!("'{}'", char::from(open))));
        }
        if self.depth == MAX_DEPTH {
            return Err(Fault::at(
                self.line,
                format!("the values are over the limit of {MAX_DEPTH} levels of nesting"),
            ));
        }
        self.depth += 1;
        while !self.take(close) {
            item(self)?;
            if !self.take(b',') && self.peek() != Some(close) {
                return Err(self.unexpected(&format!("a comma or '{}'", char::from(close))));
            }
        }
        self.depth -= 1;
        Ok(())
    }

    /// Reads any value, and returns its text.
    pub fn raw_value(&mut self) -> Result<&'a str, Fault> {
        let next = self.peek();
        let start = self.at;
        match next {
            Some(b'{') => self.object(|scanner, _| scanner.raw_value().map(drop))?,
            Some(b'[') => self.array(|scanner| scanner.raw_value().map(drop))?,
            Some(b'"') => _ = self.raw_string()?,
            _ => _ = self.scalar()?,
        }
        Ok(&self.text[start..self.at])
    }

    pub fn scalar(&mut self) -> Result<Scalar<'a>, Fault> {
        if self.peek() == Some(b'"') {
            return self.string().map(Scalar::String);
        }
        let rest = &self.text[self.at..];
        let len = rest.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        let word = &rest[..len];
        let scalar = match word {
            "null" => Scalar::Null,
            "true" | "false" => Scalar::Boolean,
            "NaN" | "Infinity" | "-Infinity" => Scalar::Float(word),
            _ => number(word).ok_or_else(|| self.unexpected("a value"))?,
        };
        self.at += len;
        Ok(scalar)
    }

    /// Reads a string, and replaces its escapes.
    fn string(&mut self) -> Result<Cow<'a, str>, Fault> {
        let (raw, has_escape) = self.raw_string()?;
        if !has_escape {
            return Ok(raw[1..raw.len() - 1].into());
        }
        let invalid = |_| Fault::at(self.line, format!("this is not a valid JSON string: {}", shortened(raw)));
        serde_json::from_str::<String>(raw).map(Cow::Owned).map_err(invalid)
    }

    /// Reads a string with its quotes, and says whether it has an escape.
    fn raw_string(&mut self) -> Result<(&'a str, bool), Fault> {
        let start = self.at;
        let Some((len, has_escape)) = string_len(&self.text.as_bytes()[start..]) else {
            return Err(Fault::at(self.line, "a string is never closed; the file may be cut short"));
        };
        self.at += len;
        Ok((&self.text[start..self.at], has_escape))
    }
}

/// Returns the length, with both quotes, of the string with which `text` starts, and whether it has an escape.
pub fn string_len(text: &[u8]) -> Option<(usize, bool)> {
    let (mut index, mut has_escape) = (1, false);
    loop {
        index += memchr2(b'"', b'\\', text.get(index..)?)?;
        if text[index] == b'"' {
            return Some((index + 1, has_escape));
        }
        has_escape = true;
        index += 2;
    }
}

/// Classifies `word` if it is a number by JSON's grammar.
fn number(word: &str) -> Option<Scalar<'_>> {
    /// Returns what follows the digits with which `text` must start.
    fn after_digits(text: &[u8]) -> Option<&[u8]> {
        let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        if count > 0 { Some(&text[count..]) } else { None }
    }
    let unsigned = word.strip_prefix('-').unwrap_or(word).as_bytes();
    if matches!(unsigned, [b'0', b'0'..=b'9', ..]) {
        return None;
    }
    let mut rest = after_digits(unsigned)?;
    if rest.is_empty() {
        return Some(Scalar::Integer(word));
    }
    if let [b'.', fraction @ ..] = rest {
        rest = after_digits(fraction)?;
    }
    if let [b'e' | b'E', b'+' | b'-', exponent @ ..] | [b'e' | b'E', exponent @ ..] = rest {
        rest = after_digits(exponent)?;
    }
    if rest.is_empty() { Some(Scalar::Float(word)) } else { None }
}
