//! Sparse bytes. Pages of zeroes are not kept, and copies share their pages until they differ.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::Extent;

const PAGE: u64 = 4096;
static ZEROES: [u8; PAGE as usize] = [0; PAGE as usize];

#[derive(Clone, Default)]
pub(super) struct Pages(BTreeMap<u64, Arc<[u8; PAGE as usize]>>);

/// The numbers of the pages that a byte range touches.
fn touched(range: &Range<u64>) -> Range<u64> {
    range.start / PAGE..range.end.div_ceil(PAGE)
}

/// The part of a page that lies in a byte range.
fn within(page: u64, range: &Range<u64>) -> Range<usize> {
    let start = page * PAGE;
    range.start.saturating_sub(start) as usize..(range.end - start).min(PAGE) as usize
}

impl Pages {
    pub fn stored_bytes(&self) -> u64 {
        self.0.len() as u64 * PAGE
    }

    pub fn read(&self, offset: u64, out: &mut [u8]) {
        out.fill(0);
        let range = offset..offset + out.len() as u64;
        for (&number, page) in self.0.range(touched(&range)) {
            let part = &page[within(number, &range)];
            let start = (number * PAGE).saturating_sub(offset) as usize;
            out[start..start + part.len()].copy_from_slice(part);
        }
    }

    pub fn write(&mut self, mut offset: u64, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let room = (PAGE - offset % PAGE) as usize;
            let (piece, rest) = bytes.split_at(room.min(bytes.len()));
            self.write_in_page(offset / PAGE, (offset % PAGE) as usize, piece);
            offset += piece.len() as u64;
            bytes = rest;
        }
    }

    fn write_in_page(&mut self, number: u64, start: usize, piece: &[u8]) {
        let zeroes = *piece == ZEROES[..piece.len()];
        if zeroes && !self.0.contains_key(&number) {
            return;
        }
        let page = self.0.entry(number).or_insert_with(|| Arc::new(ZEROES));
        Arc::make_mut(page)[start..start + piece.len()].copy_from_slice(piece);
        if zeroes && **page == ZEROES {
            self.0.remove(&number);
        }
    }

    pub fn zero(&mut self, range: Range<u64>) {
        let numbers: Vec<u64> = self.0.range(touched(&range)).map(|(n, _)| *n).collect();
        for number in numbers {
            let part = within(number, &range);
            self.write_in_page(number, part.start, &ZEROES[part]);
        }
    }

    /// A copy that is right at least within `range`.
    pub fn snapshot(&self, range: &Range<u64>) -> Self {
        let pages = self.0.range(touched(range));
        Self(pages.map(|(n, page)| (*n, page.clone())).collect())
    }

    pub fn copy_from(&mut self, source: &Self, range: Range<u64>) {
        self.zero(range.clone());
        for (&number, page) in source.0.range(touched(&range)) {
            let part = within(number, &range);
            if part.len() == page.len() {
                self.0.insert(number, page.clone());
            } else {
                self.write_in_page(number, part.start, &page[part]);
            }
        }
    }

    pub fn extent(&self, offset: u64, len: u64) -> Extent {
        let range = offset..offset + len;
        let first = offset / PAGE;
        let mut stored = self.0.range(touched(&range)).map(|(n, _)| *n).peekable();
        let (hole, end) = match stored.peek() {
            None => (true, range.end),
            Some(&next) if next > first => (true, next * PAGE),
            Some(_) => {
                let run = stored.zip(first..).take_while(|(a, b)| a == b).count();
                (false, (first + run as u64) * PAGE)
            }
        };
        let len = end.min(range.end) - offset;
        Extent { len, hole }
    }
}

/// What a power cut never tears.
pub(crate) const SECTOR: u64 = 512;
