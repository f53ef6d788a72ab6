//! From a file's bytes to numbered lines: compression, text encoding and line ends.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::read::MultiGzDecoder;

/// No format comes near it, so a longer line means that this is no trace.
const MAX_LINE: usize = 64 << 10;
const BUFFER: usize = 128 << 10;
const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Files that people may well try, and what to do with each.
const UNREADABLE: [(&[u8], &str); 6] = [
    (
        b"\xfd7zXZ",
        "it is compressed with xz; pipe it through `xzcat`, and give `-` as the trace",
    ),
    (
        b"BZh",
        "it is compressed with bzip2; pipe it through `bzcat`, and give `-` as the trace",
    ),
    (
        b"PK\x03\x04",
        "it is a zip archive or a spreadsheet; unpack it, or save it as CSV",
    ),
    (
        b"\x07\x74\x61\x65",
        "it is blktrace's binary output; turn it into text with `blkparse`",
    ),
    (
        b"\x65\x61\x74\x07",
        "it is blktrace's binary output; turn it into text with `blkparse`",
    ),
    (b"7z\xbc\xaf", "it is a 7-Zip archive; unpack it first"),
];

type Source<'a> = Box<dyn Read + 'a>;

/// The first bytes of `source`, and `source` from its start.
fn sniff(mut source: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut head = Vec::new();
    source.by_ref().take(512).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(source))))
}

fn decompress(source: Source<'_>) -> io::Result<Source<'_>> {
    let (head, source) = sniff(source)?;
    Ok(match head[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(source)),
        // RFC 8878, 3.1: a frame, or a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(source)?)
        }
        _ => source,
    })
}

fn decode(source: Source<'_>) -> io::Result<Source<'_>> {
    let (head, source) = sniff(source)?;
    if let Some((_, advice)) = UNREADABLE.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(io::Error::other(*advice));
    }
    if head.get(257..262) == Some(b"ustar") {
        return Err(io::Error::other("it is a tar archive; unpack it first"));
    }
    // By the byte-order mark, or else by the zeroes around the first characters.
    let (width, big_endian) = match head[..] {
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => (4, false),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => (4, true),
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => (2, true),
        _ => return Ok(source),
    };
    Ok(Box::new(WideText {
        source: BufReader::new(source),
        width,
        big_endian,
        decoded: Cursor::default(),
    }))
}

/// UTF-16 or UTF-32 as UTF-8. Surrogates are replaced: all that is parsed is ASCII.
struct WideText<'a> {
    source: BufReader<Source<'a>>,
    width: usize,
    big_endian: bool,
    decoded: Cursor<String>,
}

impl Read for WideText<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.decoded.fill_buf()?.is_empty() {
            let mut units = Vec::new();
            self.source.by_ref().take(8192).read_to_end(&mut units)?;
            let append = |code: u32, byte: &u8| code << 8 | u32::from(*byte);
            let characters = units.chunks(self.width).map(|unit| match self.big_endian {
                true => unit.iter().fold(0, append),
                false => unit.iter().rev().fold(0, append),
            });
            let text = characters.map(|code| char::from_u32(code).unwrap_or('\u{fffd}'));
            self.decoded = Cursor::new(text.collect());
        }
        self.decoded.read(out)
    }
}

fn is_comment(line: &[u8]) -> bool {
    let spreadsheet_errors = [
        "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!",
    ];
    line.starts_with(b"#") && !(spreadsheet_errors.iter()).any(|e| line.starts_with(e.as_bytes()))
}

pub(super) struct Lines<'a> {
    source: BufReader<Source<'a>>,
    line: Vec<u8>,
    number: u64,
    after_return: bool,
    unread: std::vec::IntoIter<(u64, Vec<u8>)>,
}

impl<'a> Lines<'a> {
    pub fn new(source: impl Read + 'a) -> io::Result<Self> {
        Ok(Self {
            source: BufReader::with_capacity(BUFFER, decode(decompress(Box::new(source))?)?),
            line: Vec::new(),
            number: 0,
            after_return: false,
            unread: Default::default(),
        })
    }

    /// Has lines that `next` gave come again.
    pub fn unread(&mut self, lines: Vec<(u64, Vec<u8>)>) {
        self.unread = lines.into_iter();
    }

    /// The next line that is neither blank nor a comment, trimmed, with its number.
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        if let Some((number, line)) = self.unread.next() {
            self.line = line;
            return Ok(Some((number, &self.line)));
        }
        loop {
            let number = self.number + 1;
            let at_line = |error| io::Error::other(format!("at line {number}: {error}"));
            if !self.advance().map_err(at_line)? {
                return Ok(None);
            }
            self.number = number;
            // Spreadsheets write an empty row as its separators; DOS ends a file with 0x1a.
            let filler = |byte: &u8| b" \t,;|\"\x1a".contains(byte);
            let text = self.text();
            if !text.iter().all(filler) && !is_comment(text) {
                return Ok(Some((number, self.text())));
            }
        }
    }

    fn text(&self) -> &[u8] {
        // Files that were joined have a mark on later lines too.
        let line = self.line.strip_prefix(UTF8_BOM);
        line.unwrap_or(&self.line).trim_ascii()
    }

    /// Reads up to LF, CRLF or CR.
    fn advance(&mut self) -> io::Result<bool> {
        self.line.clear();
        loop {
            let buffer = self.source.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            if std::mem::take(&mut self.after_return) && buffer[0] == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let len = end.unwrap_or(buffer.len());
            self.line.extend_from_slice(&buffer[..len]);
            self.after_return = buffer.get(len) == Some(&b'\r');
            self.source.consume(len + usize::from(end.is_some()));
            if self.line.len() > MAX_LINE {
                return Err(io::Error::other(
                    "the line does not end; is this a text file?",
                ));
            }
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
