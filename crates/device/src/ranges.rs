//! Byte ranges of a device, and the lists of buffers that hold them.

use std::io;
use std::ops::Range;

use crate::Buf;

pub fn total_len(pieces: &[impl AsRef<[u8]>]) -> u64 {
    pieces.iter().map(|piece| piece.as_ref().len() as u64).sum()
}

pub fn check_range(offset: u64, len: u64, size: u64) -> io::Result<()> {
    match offset.checked_add(len) {
        Some(end) if end <= size => Ok(()),
        _ => Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("{len} bytes at byte {offset} reach past the device's end at {size}"),
        )),
    }
}

pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Copies what falls within `bufs`, which begin at `at`, of `pieces`, which begin at `start`.
pub fn lay_over(bufs: &mut [Buf], mut at: u64, pieces: &[impl AsRef<[u8]>], mut start: u64) {
    let (mut bufs, mut pieces) = (
        bufs.iter_mut().peekable(),
        pieces.iter().map(AsRef::as_ref).peekable(),
    );
    while let (Some(buf), Some(piece)) = (bufs.peek_mut(), pieces.peek()) {
        let (buf_end, piece_end) = (at + buf.len() as u64, start + piece.len() as u64);
        let (from, to) = (at.max(start), buf_end.min(piece_end));
        if from < to {
            let part = &piece[(from - start) as usize..(to - start) as usize];
            buf[(from - at) as usize..][..part.len()].copy_from_slice(part);
        }
        if buf_end <= piece_end {
            (at, _) = (buf_end, bufs.next());
        } else {
            (start, _) = (piece_end, pieces.next());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_land_at_their_places_however_both_sides_are_cut() {
        let pieces = [&b"abc"[..], b"", b"d", b"efgh"];
        for (start, expected) in [
            (0, "......"),
            (7, "defgh."),
            (10, "abcdef"),
            (13, "...abc"),
            (16, "......"),
        ] {
            let mut bufs = [2, 0, 3, 1].map(|len| Buf::copy_of(&b"..."[..len]));
            lay_over(&mut bufs, 10, &pieces, start);
            assert_eq!(bufs.map(|buf| buf.to_vec()).concat(), expected.as_bytes());
        }
    }
}
