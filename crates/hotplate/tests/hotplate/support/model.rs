//! Random load, and what each sector may hold afterwards.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use super::nbd_client::NbdClient;
use super::{Server, noise, wait_until};

const SECTOR: u64 = 512;
const CLIENTS: u64 = 4;
/// The version of a sector that is all zeroes.
const ZEROES: u64 = 0;

/// A disk that starts blank. Each client has a region of it.
pub struct Model(Vec<Region>);

struct Region {
    start: u64,
    /// For each sector, its last flushed version and every later one.
    versions: Vec<Vec<u64>>,
    unflushed: Vec<usize>,
    random: fastrand::Rng,
}

/// A load that is running.
#[derive(Default)]
pub struct Load {
    requests: AtomicU64,
    failed: AtomicBool,
    ending: AtomicBool,
}

impl Load {
    /// Waits until that many more requests have been answered.
    pub fn advance(&self, requests: u64) {
        let goal = self.requests.load(Relaxed) + requests;
        wait_until("the load has advanced", || {
            assert!(!self.failed.load(Relaxed), "a client has failed");
            self.requests.load(Relaxed) >= goal
        });
    }
}

/// Raises its flag however the thread ends.
struct RaiseAtEnd<'a>(&'a AtomicBool);

impl Drop for RaiseAtEnd<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Model {
    pub fn new(size: u64) -> Self {
        let region = |client| Region {
            start: client * (size / CLIENTS),
            versions: vec![vec![ZEROES]; (size / CLIENTS / SECTOR) as usize],
            unflushed: Vec::new(),
            random: fastrand::Rng::with_seed(client),
        };
        Self((0..CLIENTS).map(region).collect())
    }

    /// Runs the load during `meanwhile`, and then flushes. No request may fail.
    pub fn under_load(&mut self, server: &Server, export: &str, meanwhile: impl FnOnce(&Load)) {
        let clients = self.connect(server, export);
        for outcome in self.run(clients, meanwhile) {
            outcome.unwrap();
        }
    }

    /// Runs the load during `meanwhile`, and kills the server under it.
    pub fn kill_under_load(&mut self, server: Server, export: &str, meanwhile: impl FnOnce(&Load)) {
        let clients = self.connect(&server, export);
        let outcomes = self.run(clients, |load| {
            meanwhile(load);
            server.kill();
        });
        for error in outcomes.into_iter().filter_map(Result::err) {
            assert_ne!(error.kind(), ErrorKind::Other, "{error}");
        }
    }

    fn connect(&self, server: &Server, export: &str) -> Vec<NbdClient> {
        self.0.iter().map(|_| server.connect(export)).collect()
    }

    fn run(
        &mut self,
        clients: Vec<NbdClient>,
        meanwhile: impl FnOnce(&Load),
    ) -> Vec<io::Result<()>> {
        let load = &Load::default();
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for (region, mut client) in self.0.iter_mut().zip(clients) {
                threads.push(scope.spawn(move || {
                    let _failed = RaiseAtEnd(&load.failed);
                    while !load.ending.load(Relaxed) {
                        region.step(&mut client)?;
                        load.requests.fetch_add(1, Relaxed);
                    }
                    region.flush(&mut client)
                }));
            }
            let ending = RaiseAtEnd(&load.ending);
            meanwhile(load);
            drop(ending);
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .collect()
        })
    }

    pub fn check_served(&mut self, server: &Server, export: &str) {
        let mut client = server.connect(export);
        for region in &mut self.0 {
            let len = region.versions.len() as u64 * SECTOR;
            region.settle(&client.read(region.start, len).unwrap());
        }
    }

    pub fn check_image(&mut self, image: &[u8]) {
        for region in &mut self.0 {
            region.settle(&image[region.start as usize..]);
        }
    }
}

impl Region {
    fn step(&mut self, client: &mut NbdClient) -> io::Result<()> {
        let random = &mut self.random;
        let longest = if random.u8(..16) == 0 { 512 } else { 24 };
        let count = random.usize(1..=longest);
        // Half of the requests go to a hot sixteenth.
        let reach = (self.versions.len() - count) / if random.bool() { 16 } else { 1 };
        let first = random.usize(..=reach);
        let (offset, len) = (self.offset(first), count as u64 * SECTOR);
        let sectors = first..first + count;
        let (choice, version) = (self.random.u8(..100), self.random.u64(1..));
        match choice {
            0..8 => self.flush(client),
            8..35 => {
                let data = client.read(offset, len)?;
                for (sector, bytes) in sectors.zip(data.chunks(SECTOR as usize)) {
                    let latest = *self.versions[sector].last().unwrap();
                    assert!(
                        bytes == self.content(sector, latest),
                        "wrong data at byte {}",
                        self.offset(sector)
                    );
                }
                Ok(())
            }
            35..38 => {
                sectors.for_each(|sector| self.add(sector, ZEROES));
                client.zero(offset, len)
            }
            _ => {
                let data: Vec<_> = sectors
                    .clone()
                    .map(|sector| self.content(sector, version))
                    .collect();
                sectors.clone().for_each(|sector| self.add(sector, version));
                let fua = choice < 42;
                client.write(offset, &data.concat(), fua)?;
                sectors
                    .filter(|_| fua)
                    .for_each(|sector| self.versions[sector] = vec![version]);
                Ok(())
            }
        }
    }

    fn add(&mut self, sector: usize, version: u64) {
        self.versions[sector].push(version);
        self.unflushed.push(sector);
    }

    fn flush(&mut self, client: &mut NbdClient) -> io::Result<()> {
        client.flush()?;
        for sector in self.unflushed.drain(..) {
            let versions = &mut self.versions[sector];
            versions.drain(..versions.len() - 1);
        }
        Ok(())
    }

    /// Each sector must hold one of its versions, and from now on only that one.
    fn settle(&mut self, data: &[u8]) {
        for (sector, bytes) in (0..self.versions.len()).zip(data.chunks(SECTOR as usize)) {
            let mut versions = self.versions[sector].iter().copied();
            let Some(found) = versions.find(|&version| bytes == self.content(sector, version))
            else {
                panic!(
                    "byte {} holds neither its flushed version nor a later one",
                    self.offset(sector)
                );
            };
            self.versions[sector] = vec![found];
        }
        self.unflushed.clear();
    }

    fn offset(&self, sector: usize) -> u64 {
        self.start + sector as u64 * SECTOR
    }

    fn content(&self, sector: usize, version: u64) -> Vec<u8> {
        match version {
            ZEROES => vec![0; SECTOR as usize],
            _ => noise(version ^ self.offset(sector), SECTOR),
        }
    }
}
