//! Decompresses a text file as it is read.

use std::io::{self, BufRead, Read};
use std::path::Path;

use flate2::bufread::GzDecoder;

use super::store::store_failure;

/// `zstd --long=31` writes the largest window, of 2 GiB. Only as much of it is used as the file unpacks to.
const MAX_ZSTD_WINDOW_LOG: u32 = if usize::BITS == 64 { 31 } else { 30 };

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Compression {
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

impl Compression {
    /// Returns the compression that the last extension of `path` names.
    pub fn of(path: &Path) -> Option<Self> {
        Some(match path.extension()?.to_str()?.trim().to_ascii_lowercase().as_str() {
            "gz" | "gzip" => Self::Gzip,
            "zst" | "zstd" => Self::Zstd,
            "bz2" => Self::Bzip2,
            "xz" => Self::Xz,
            _ => return None,
        })
    }

    /// Returns the compression that a file's first bytes show.
    fn from_magic(start: &[u8]) -> Option<Self> {
        Some(match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Self::Zstd,
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y', ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
        }
    }

    /// Reads every member of `compressed`, since files that were joined with `cat` are one valid file.
    fn decompress(self, compressed: impl BufRead + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
        let decoder: Box<dyn Read + Send> = match self {
            Self::Gzip => Box::new(GzipMembers(Some(GzDecoder::new(compressed)))),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(compressed)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(compressed)),
            Self::Xz => Box::new(liblzma::bufread::XzDecoder::new_multi_decoder(compressed)),
        };
        Ok(Box::new(Decompressor { decoder, compression: self }))
    }
}

/// Decompresses `file` if its first bytes or its `path` show a compression.
pub fn decompressed(path: &Path, mut file: impl BufRead + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
    match Compression::from_magic(file.fill_buf()?).or(Compression::of(path)) {
        Some(compression) => compression.decompress(file),
        None => Ok(Box::new(file)),
    }
}

/// A decoder whose errors say which format it expected.
struct Decompressor {
    decoder: Box<dyn Read + Send>,
    compression: Compression,
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| {
            if store_failure(&error).is_some() {
                return error;
            }
            let name = self.compression.name();
            io::Error::new(error.kind(), format!("it is cut short, corrupt or not {name} ({error})"))
        })
    }
}

/// Reads one gzip member after another. Like `gzip` itself, it ignores zeros after a member, with which some programs
/// fill a block. It holds `None` at the end.
struct GzipMembers<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for GzipMembers<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let len = member.read(buffer)?;
            if len > 0 || buffer.is_empty() {
                return Ok(len);
            }
            let rest = member.get_mut();
            while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
                rest.consume(zeros);
            }
            let is_last = rest.fill_buf()?.is_empty();
            self.0 = if is_last { None } else { self.0.take().map(|member| GzDecoder::new(member.into_inner())) };
        }
        Ok(0)
    }
}
