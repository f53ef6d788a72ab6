//! The form in which policies save their history: a name, then little-endian words.

pub(super) type Name = &'static [u8; 8];

/// Leaves out the words that do not fit, so the most valuable go first.
pub(super) fn encode(name: Name, words: impl Iterator<Item = u64>, limit: usize) -> Vec<u8> {
    let name = u64::from_le_bytes(*name);
    [name]
        .into_iter()
        .chain(words)
        .take(limit / 8)
        .flat_map(u64::to_le_bytes)
        .collect()
}

/// No words, if the bytes were saved under another name.
pub(super) fn decode(name: Name, saved: &[u8]) -> impl Iterator<Item = u64> {
    let (words, _) = saved.strip_prefix(name).unwrap_or_default().as_chunks();
    words.iter().copied().map(u64::from_le_bytes)
}
