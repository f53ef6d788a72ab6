//! The journal as all its copies have it together: each member's ring, and those of the twin.

use std::ops::Range;

use futures::future::join_all;
use hotplate_device::DeviceError;

use super::search::{Found, Search};
use super::sources::Sources;

/// How far the journal is searched after a stop in good order, unless it has a record there.
const PAGES_AT_REST: u64 = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holder {
    Flash,
    Twin,
}

struct Ring<'a> {
    search: Search<'a>,
    holder: Holder,
    /// Its next record, while other rings fill the gap before it.
    waiting: Option<Found>,
}

pub(super) struct Rings<'a> {
    /// The flash's come first.
    rings: Vec<Ring<'a>>,
    pub end: u64,
}

impl<'a> Rings<'a> {
    pub async fn new(sources: &'a Sources<'a>) -> Self {
        let start = sources.checkpoint.journal_page;
        if sources.superblock.is_at_rest && sources.checkpoint.number == sources.newest().number {
            let mut near = Self::up_to(sources, start + PAGES_AT_REST);
            if near.first_from(start).await.is_none() {
                return near;
            }
        }
        Self::up_to(sources, u64::MAX)
    }

    fn up_to(sources: &'a Sources<'a>, most: u64) -> Self {
        let mut all = Self {
            rings: Vec::new(),
            end: sources.checkpoint.journal_page,
        };
        let twin = sources
            .twin
            .map(|twin| (twin, Holder::Twin, sources.newest().journal_page));
        for (media, holder, first) in [(sources.flash, Holder::Flash, 0)].into_iter().chain(twin) {
            for (member, drive) in media.drives().written() {
                let pages = sources.journal_pages(member.journal_pages.into());
                let pages = pages.start.max(first)..pages.end.min(most);
                all.end = all.end.max(pages.end);
                all.rings.push(Ring {
                    search: Search::new((member, drive), sources, pages),
                    holder,
                    waiting: None,
                });
            }
        }
        all
    }

    /// `page` must not fall from call to call.
    pub async fn first_from(&mut self, page: u64) -> Option<(Found, Holder)> {
        // Nearly always the first ring has the very next record, and no other need be read.
        self.rings[0].look(page..page + 1).await;
        if self.rings[0].next_page() != Some(page) {
            let end = self.rings[0].next_page().unwrap_or(self.end);
            let mut looks = Vec::new();
            for ring in &mut self.rings {
                looks.push(ring.look(page..end));
            }
            join_all(looks).await;
        }
        let holders = self
            .rings
            .iter_mut()
            .filter(|ring| ring.next_page() >= Some(page));
        let first = holders.min_by_key(|ring| ring.next_page())?;
        Some((first.waiting.take()?, first.holder))
    }

    /// The first of `pages` that was searched on the flash, and could not be read.
    pub fn first_unreadable(&self, pages: &Range<u64>) -> Option<(u64, &DeviceError)> {
        let mut own = self
            .rings
            .iter()
            .filter(|ring| ring.holder == Holder::Flash);
        own.find_map(|ring| ring.search.first_unreadable(pages))
    }

    /// An acknowledged record is in every ring, so one that can be read is enough to rule it out.
    pub fn can_tell(&self, pages: &Range<u64>) -> bool {
        self.rings
            .iter()
            .any(|ring| ring.search.first_unreadable(pages).is_none())
    }
}

impl Ring<'_> {
    async fn look(&mut self, pages: Range<u64>) {
        if self.next_page().is_none_or(|page| page < pages.start) {
            self.waiting = self.search.first_in(pages).await;
        }
    }

    fn next_page(&self) -> Option<u64> {
        self.waiting.as_ref().map(|found| found.record.page)
    }
}
