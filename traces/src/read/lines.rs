//! A file's lines, whatever its compression, encoding and line ends.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::{Error, Result};

const BUFFER_BYTES: usize = 1 << 16;

type Input<'a> = Box<dyn Read + 'a>;

/// The first bytes of some input, and all of it again.
fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    input.by_ref().take(6).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

fn unpacked(input: Input) -> io::Result<Input> {
    let (start, input) = peek(input)?;
    let refuse = |what| {
        Err(io::Error::other(format!("it is {what}. Unpack it, and give the trace as text")))
    };
    let input: Input = match start[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(input)),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Box::new(bzip2::read::MultiBzDecoder::new(input)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(Zstd { input: BufReader::new(input), frame: FrameDecoder::new() })
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => return refuse("compressed with xz"),
        [b'P', b'K', 3, 4, ..] => return refuse("a ZIP archive or a workbook"),
        _ => input,
    };
    let (start, mut input) = peek(input)?;
    let mark = [&b"\xef\xbb\xbf"[..], b"\xff\xfe", b"\xfe\xff"]
        .into_iter()
        .find(|it| start.starts_with(it));
    input.read_exact(&mut vec![0; mark.map_or(0, <[u8]>::len)])?;
    Ok(match mark {
        Some(&[first, _]) => {
            Box::new(Utf16 { input: BufReader::new(input), is_little_endian: first == 0xff })
        }
        _ => input,
    })
}

/// The library's own reader stops after one frame.
struct Zstd<'a> {
    input: BufReader<Input<'a>>,
    frame: FrameDecoder,
}

impl Read for Zstd<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let some = BlockDecodingStrategy::UptoBytes(BUFFER_BYTES);
                self.frame.decode_blocks(&mut self.input, some).map_err(io::Error::other)?;
                continue;
            }
            if self
                .frame
                .get_checksum_from_data()
                .is_some_and(|it| Some(it) != self.frame.get_calculated_checksum())
            {
                return Err(io::Error::other("it fails its checksum"));
            } else if self.input.fill_buf()?.is_empty() {
                return Ok(0);
            }
            match self.frame.reset(&mut self.input) {
                Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                    length,
                    ..
                })) => {
                    io::copy(&mut self.input.by_ref().take(length.into()), &mut io::sink())?;
                }
                started => started.map_err(io::Error::other)?,
            }
        }
        self.frame.read(into)
    }
}

/// Gives one byte for each unit. Only names can have letters beyond ASCII, and those need only stay apart.
struct Utf16<'a> {
    input: BufReader<Input<'a>>,
    is_little_endian: bool,
}

impl Read for Utf16<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        for (count, byte) in into.iter_mut().enumerate() {
            if self.input.fill_buf()?.is_empty() {
                return Ok(count);
            }
            let mut pair = [0; 2];
            self.input.read_exact(&mut pair)?;
            let unit = if self.is_little_endian {
                u16::from_le_bytes(pair)
            } else {
                u16::from_be_bytes(pair)
            };
            *byte = if unit < 0x80 { unit as u8 } else { 0x80 | (unit % 0x7f) as u8 };
        }
        Ok(into.len())
    }
}

#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub number: u64,
    pub text: &'a [u8],
    /// It is the file's last, and has no line end.
    pub is_open: bool,
}

pub struct Lines<'a> {
    input: Input<'a>,
    buffer: Vec<u8>,
    /// The part of the buffer that has been read, and not yet given out.
    start: usize,
    end: usize,
    count: u64,
    is_after_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self> {
        let input =
            unpacked(Box::new(input)).map_err(|error| Error::Unusable(error.to_string()))?;
        Ok(Self {
            input,
            buffer: vec![0; BUFFER_BYTES],
            start: 0,
            end: 0,
            count: 0,
            is_after_return: false,
        })
    }

    /// A line ends with LF, CRLF or CR.
    #[inline]
    pub fn next(&mut self) -> Result<Option<Line<'_>>> {
        let (length, is_open) = loop {
            let rest = &self.buffer[self.start..self.end];
            if let Some(length) = memchr::memchr2(b'\n', b'\r', rest) {
                let is_return = rest[length] == b'\r';
                if !std::mem::replace(&mut self.is_after_return, is_return)
                    || length > 0
                    || is_return
                {
                    break (length, false);
                }
                self.start += 1;
            } else if self.fill()? == 0 {
                match self.end {
                    0 => return Ok(None),
                    length => break (length, true),
                }
            }
        };
        let text = &self.buffer[self.start..][..length];
        self.start += length + usize::from(!is_open);
        self.count += 1;
        Ok(Some(Line { number: self.count, text, is_open }))
    }

    fn fill(&mut self) -> Result<usize> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.end == BUFFER_BYTES {
            let problem = "it is longer than 64 KiB, so this is no trace in text. Convert a binary one with blkparse".into();
            return Err(Error::Line { line: self.count + 1, problem });
        }
        loop {
            match self.input.read(&mut self.buffer[self.end..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::Input { line: self.count, error }),
                Ok(count) => {
                    self.end += count;
                    return Ok(count);
                }
            }
        }
    }
}
