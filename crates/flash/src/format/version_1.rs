//! A flash of version 1, in the terms of version 2. Migrating it moves nothing.

use super::geometry::{Geometry, bytes_of_pages};
use super::header::Header;
use super::placement::{Member, MemberId, MemberState, Placement, Span, TablePlace};

/// The journal follows the catalogs. Then come each checkpoint with its history, and the chunks.
pub fn placement(header: &Header, geometry: &Geometry) -> Option<Placement> {
    let (id, chunks) = (MemberId(0), header.chunks.get());
    (header.version == 1
        && (super::planning::MIN_CHUNKS..=geometry.max_chunks()).contains(&chunks))
    .then_some(())?;
    let (journal, journal_pages) = (geometry.catalog_offset(2), header.journal_pages.get());
    let (table, history_pages) = (geometry.table_bytes(chunks), header.history_pages.get());
    let area = |n: u64| {
        journal + bytes_of_pages(journal_pages) + n * (table + bytes_of_pages(history_pages))
    };
    let member = Member {
        id,
        name: String::new(),
        state: MemberState::Working,
        journal,
        journal_pages,
        history: [area(0) + table, area(1) + table],
        history_pages,
    };
    let span = Span {
        chunks: 0..chunks,
        member: id,
        offset: area(2).next_multiple_of(geometry.chunk_size.into()),
        tables: vec![TablePlace {
            member: id,
            areas: [area(0), area(1)],
            is_filled: true,
        }],
    };
    Some(Placement {
        members: vec![member],
        spans: vec![span],
    })
}
