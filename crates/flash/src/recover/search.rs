//! Finds the records in one copy of the journal, however far apart they lie.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use futures::future::join_all;
use hotplate_device::DeviceError;
use rangemap::RangeSet;

use super::sources::Sources;
use crate::drive::Drive;
use crate::format::page::PAGE;
use crate::format::placement::Member;
use crate::format::record::Record;

const WINDOW_PAGES: u64 = 512;
const MAX_WINDOWS_IN_FLIGHT: usize = 8;
/// After this many, a window that is unreadable at both ends is not tried page by page: a dead
/// device would be asked for millions.
const PATIENCE_PAGES: u64 = 8192;

pub(super) struct Found {
    pub record: Record,
    /// The page after its last.
    pub end: u64,
}

/// Holds every record that starts in `pages`, so `bytes` reaches a little further.
struct Window {
    pages: Range<u64>,
    bytes: Vec<u8>,
    unreadable: Vec<Range<u64>>,
    error: Option<DeviceError>,
}

pub(super) struct Search<'a> {
    member: Member,
    drive: Arc<Drive>,
    sources: &'a Sources<'a>,
    /// No record starts between the last one that was found and this page.
    page: u64,
    end: u64,
    windows: VecDeque<Window>,
    /// Where the last windows ended, and how many they were.
    last_read: (u64, usize),
    /// The device has said that it has no hole before this page.
    data_until: u64,
    unreadable: RangeSet<u64>,
    unreadable_pages: u64,
    last_error: Option<DeviceError>,
}

impl<'a> Search<'a> {
    pub fn new(
        (member, drive): (&Member, &Arc<Drive>),
        sources: &'a Sources<'a>,
        pages: Range<u64>,
    ) -> Self {
        Self {
            member: member.clone(),
            drive: drive.clone(),
            sources,
            page: pages.start,
            end: pages.end,
            windows: VecDeque::new(),
            last_read: (pages.start, 0),
            data_until: 0,
            unreadable: RangeSet::new(),
            unreadable_pages: 0,
            last_error: None,
        }
    }

    /// The first record that starts in `pages`. Their start must not fall from call to call.
    pub async fn first_in(&mut self, pages: Range<u64>) -> Option<Found> {
        self.page = self.page.max(pages.start);
        while self.page < pages.end.min(self.end) {
            match self.windows.front() {
                Some(window) if self.page < window.pages.end => match self.record_in(window) {
                    Some(found) => return Some(found),
                    None => self.page += 1,
                },
                Some(_) => drop(self.windows.pop_front()),
                None => {
                    // Next to a record, pages are really read: an error there means something.
                    let is_near = self.page < pages.start + WINDOW_PAGES;
                    if is_near || !self.skip_hole().await {
                        self.read_windows().await;
                    }
                }
            }
        }
        None
    }

    /// The first of `pages` that was searched and could not be read.
    pub fn first_unreadable(&self, pages: &Range<u64>) -> Option<(u64, &DeviceError)> {
        let first = self.unreadable.overlapping(pages).next()?.start;
        Some((first.max(pages.start), self.last_error.as_ref()?))
    }

    fn record_in(&self, window: &Window) -> Option<Found> {
        let (page, superblock) = (self.page, self.sources.superblock);
        let geometry = &superblock.geometry;
        let bytes = &window.bytes[(page - window.pages.start) as usize * PAGE..];
        let bytes = &bytes[..bytes.len().min(geometry.max_record_pages() as usize * PAGE)];
        let (record, pages) = Record::decode(bytes, page, superblock.cache_id, geometry)?;
        // A torn record from before the last opening must stay dead, whatever is written later.
        let current = page < superblock.proven_page || record.opening == superblock.opening;
        let end = page + pages;
        current.then_some(Found { record, end })
    }

    /// Passes over what the device knows to read as zeroes.
    async fn skip_hole(&mut self) -> bool {
        if self.page < self.data_until {
            return false;
        }
        let most = self.member.unwrapped(self.page..self.end);
        let offset = self.member.journal_offset(self.page);
        let Ok(device) = self.drive.device() else {
            return false;
        };
        let extent = device.extent(offset, most * PAGE as u64).await;
        let (hole, pages) = extent.map_or((false, most), |extent| {
            (extent.hole, most.min(extent.len / PAGE as u64))
        });
        if hole && pages > 0 {
            self.page += pages;
            return true;
        }
        self.data_until = self.page + pages;
        false
    }

    /// Reads more at once the longer it goes straight on, since a twin is mostly asked for little.
    async fn read_windows(&mut self) {
        let (ended, count) = self.last_read;
        let straight_on = self.page < ended + WINDOW_PAGES;
        let count = if straight_on { 2 * count } else { 1 }.clamp(1, MAX_WINDOWS_IN_FLIGHT);
        let starts = (self.page..self.end).step_by(WINDOW_PAGES as usize);
        let reads = starts.take(count).map(|start| self.read_window(start));
        for mut window in join_all(reads).await {
            for pages in window.unreadable.drain(..) {
                self.unreadable_pages += pages.end - pages.start;
                self.unreadable.insert(pages);
            }
            self.last_error = window.error.take().or(self.last_error.take());
            self.last_read = (window.pages.end, count);
            self.windows.push_back(window);
        }
        self.sources.report_page(self.last_read.0);
    }

    async fn read_window(&self, start: u64) -> Window {
        let mut window = Window {
            pages: start..self.end.min(start + WINDOW_PAGES),
            bytes: Vec::new(),
            unreadable: Vec::new(),
            error: None,
        };
        let overhang = self.sources.superblock.geometry.max_record_pages() - 1;
        let (mut page, end) = (start, self.end.min(window.pages.end + overhang));
        while page < end {
            let run = page..page + self.member.unwrapped(page..end);
            page = run.end;
            match self.read(run.clone()).await {
                Ok(bytes) if window.bytes.is_empty() => window.bytes = bytes,
                Ok(bytes) => window.bytes.extend(bytes),
                Err(error) if self.is_hopeless(&run).await => window.give_up(run, error),
                Err(_) => self.salvage(run, &mut window).await,
            }
        }
        window
    }

    async fn is_hopeless(&self, run: &Range<u64>) -> bool {
        self.unreadable_pages >= PATIENCE_PAGES
            && self.read(run.start..run.start + 1).await.is_err()
            && self.read(run.end - 1..run.end).await.is_err()
    }

    async fn salvage(&self, run: Range<u64>, window: &mut Window) {
        for page in run {
            match self.read(page..page + 1).await {
                Ok(bytes) => window.bytes.extend(bytes),
                Err(error) => window.give_up(page..page + 1, error),
            }
        }
    }

    async fn read(&self, run: Range<u64>) -> Result<Vec<u8>, DeviceError> {
        let offset = self.member.journal_offset(run.start);
        let len = (run.end - run.start) as usize * PAGE;
        self.drive.read(offset, len).await
    }
}

impl Window {
    fn give_up(&mut self, pages: Range<u64>, error: DeviceError) {
        let len = (pages.end - pages.start) as usize * PAGE;
        self.bytes.resize(self.bytes.len() + len, 0);
        self.unreadable.push(pages);
        self.error = Some(error);
    }
}
