//! Text files, however they were saved.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

const MAX_FILE_BYTES: u64 = 16 << 20;
pub const NOT_UTF_8: &str = "the text is not UTF-8; save the file as UTF-8";

/// Reads UTF-8, or UTF-16 as Windows saves it, and makes all line endings `\n`.
pub fn read_text(path: &Path) -> Result<String> {
    let text = read_lossy(path)?;
    if let Some(offset) = text.find(char::REPLACEMENT_CHARACTER) {
        let line = line_at(&text, offset);
        bail!("{}: line {line}: {NOT_UTF_8}", path.display());
    }
    Ok(text)
}

/// The same, with the replacement character for bytes of any other encoding.
pub fn read_lossy(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|f| f.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    let length = read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        length as u64 <= MAX_FILE_BYTES,
        "{} is too large to be a configuration file or a secret; check the name",
        path.display()
    );
    let text = decode(&bytes).with_context(|| path.display().to_string())?;
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Result<String> {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return Ok(String::from_utf8_lossy(bytes).into_owned()),
    };
    let (pairs, odd) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    let text = String::from_utf16(&units).ok();
    text.filter(|text| odd.is_empty() && !text.contains('\0'))
        .context("the text is neither UTF-8 nor UTF-16; save the file as UTF-8")
}

pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|c| *c == b'\n').count()
}
