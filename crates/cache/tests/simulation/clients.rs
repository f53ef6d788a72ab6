//! Clients that make random requests, and report each one to the model.

use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use hotplate_device::Zeroing;
use hotplate_export::{Client, IoError, WriteCache};

use crate::life::Life;
use crate::model::{JUNK, SECTOR, Value, ZEROES};
use crate::setup::pick;

pub async fn run(life: &Life<'_>, volume: usize, mut rng: Rng) {
    let patience = Duration::from_secs(pick(&mut rng, &[0, 3]));
    let connect = || {
        Client::new(
            &hotplate_export::Export::new(life.volume(volume).clone()),
            "test",
            patience,
        )
    };
    let mut user = User {
        life,
        volume,
        client: connect(),
        next: 0,
    };
    let (hot, flushes) = (
        pick(&mut rng, &[16, 100, u64::MAX]),
        pick(&mut rng, &[1, 5, 20]),
    );
    for _ in 0..life.setup.requests {
        let sectors = user.choose_sectors(&mut rng, hot);
        let fua = rng.u8(..10) == 0;
        let result = match rng.u8(..100) {
            roll if roll < flushes => user.flush().await,
            0..45 => user.read(sectors, rng.bool()).await,
            45..88 => user.write(sectors, fua, rng.bool()).await,
            88..91 => user.compare_and_write(sectors, fua).await,
            91..96 => {
                let size = user.client.info().size / SECTOR as u64;
                let end = pick(
                    &mut rng,
                    &[sectors.end, sectors.end, size.min(sectors.end + 200)],
                );
                user.erase(sectors.start..end, fua, &mut rng).await
            }
            96 => {
                user.client.logout();
                Ok(())
            }
            _ => {
                life.runtime
                    .sleep(Duration::from_millis(pick(
                        &mut rng,
                        &[1, 1, 250, 1500, 40_000],
                    )))
                    .await;
                Ok(())
            }
        };
        match result {
            Ok(()) => {}
            Err(IoError::Closed) => {
                life.runtime.sleep(Duration::from_millis(20)).await;
                user.client = connect();
            }
            Err(error) => life.tolerate(&error),
        }
    }
}

/// Reads the whole volume. Returns the sectors that fail as lost.
pub async fn verify(life: &Life<'_>, volume: usize) -> Vec<u64> {
    let user = User {
        life,
        volume,
        client: life.volume(volume).client("verifier"),
        next: 0,
    };
    let size = user.client.info().size / SECTOR as u64;
    let mut lost = Vec::new();
    for start in (0..size).step_by(128) {
        let sectors = start..size.min(start + 128);
        if user.read(sectors.clone(), false).await.is_err() {
            for sector in sectors {
                if let Err(error) = user.read(sector..sector + 1, false).await {
                    life.tolerate(&error);
                    lost.push(sector);
                }
            }
        }
    }
    lost
}

pub async fn overwrite(life: &Life<'_>, volume: usize, sector: u64) {
    let user = User {
        life,
        volume,
        client: life.volume(volume).client("mender"),
        next: 0,
    };
    user.write(sector..sector + 1, false, false).await.unwrap();
}

struct User<'a> {
    life: &'a Life<'a>,
    volume: usize,
    client: Client,
    next: u64,
}

fn in_bytes(sectors: &Range<u64>) -> (u64, usize) {
    (
        sectors.start * SECTOR as u64,
        (sectors.end - sectors.start) as usize * SECTOR,
    )
}

impl User<'_> {
    fn choose_sectors(&mut self, rng: &mut Rng, hot: u64) -> Range<u64> {
        let size = self.client.info().size / SECTOR as u64;
        let block = u64::from(self.life.setup.block_size) / SECTOR as u64;
        let start = match rng.u8(..4) {
            0 => self.next % size,
            1 => rng.u64(..size),
            _ => rng.u64(..size.min(hot.saturating_mul(block) / 8)),
        };
        let (start, len) = match rng.u8(..8) {
            0..3 => (start, rng.u64(1..=block)),
            3 => (start, rng.u64(1..=6 * block)),
            4 => (start / block * block, block * rng.u64(1..10)),
            _ => (start / block * block, block),
        };
        self.next = size.min(start + len);
        start..self.next
    }

    fn is_durable(&self, fua: bool) -> bool {
        fua || self.client.info().write_cache != WriteCache::On
    }

    async fn read(&self, sectors: Range<u64>, fast: bool) -> Result<(), IoError> {
        let (offset, len) = in_bytes(&sectors);
        let began = self.life.model(self.volume).tick();
        let mut data = Vec::new();
        if !(fast && self.client.try_read(offset, len, &mut data)) {
            data = self.client.read(offset, len).await?;
        }
        let data = data.concat();
        assert_eq!(data.len(), len);
        self.life
            .model(self.volume)
            .check_read(sectors.start, began, &data);
        Ok(())
    }

    async fn write(&self, sectors: Range<u64>, fua: bool, fast: bool) -> Result<(), IoError> {
        let (value, (offset, len)) = (self.life.new_value(), in_bytes(&sectors));
        let mut payload = self.client.payload(offset, len)?;
        payload.push(&value.bytes(self.volume, sectors.clone()));
        self.recorded(sectors, value, fua, async {
            match if fast {
                self.client.try_write(payload, fua)
            } else {
                Err(payload)
            } {
                Ok(()) => Ok(()),
                Err(payload) => self.client.write(payload, fua).await,
            }
        })
        .await
    }

    async fn compare_and_write(&self, sectors: Range<u64>, fua: bool) -> Result<(), IoError> {
        let (value, (offset, len)) = (self.life.new_value(), in_bytes(&sectors));
        let (new, mut old) = (value.bytes(self.volume, sectors.clone()), Vec::new());
        let durable = self.is_durable(fua);
        let began = self
            .life
            .model(self.volume)
            .begin_write(sectors.clone(), value);
        let swap = self.client.modify(offset, len, fua, |data| {
            old = data.to_vec();
            data.copy_from_slice(&new);
            true
        });
        let result = swap.await;
        let mut model = self.life.model(self.volume);
        model.check_old_data(sectors.start, began, &old);
        model.end_write(sectors, began, result.is_ok(), durable);
        result.map(drop)
    }

    async fn erase(&self, sectors: Range<u64>, fua: bool, rng: &mut Rng) -> Result<(), IoError> {
        let (client, (offset, len)) = (&self.client, in_bytes(&sectors));
        let len = len as u64;
        match rng.u8(..6) {
            0..3 => {
                let discard = client.discard(offset, len, fua);
                if client.info().discard_zeroes {
                    return self.declinable(sectors, ZEROES, fua, discard).await;
                }
                let block = u64::from(self.life.setup.block_size) / SECTOR as u64;
                let end = sectors.end / block * block;
                let whole = sectors.start.next_multiple_of(block).min(end)..end;
                self.declinable(whole, JUNK, fua, discard).await
            }
            3 => {
                let zero = client.write_zeroes_fast(offset, len, fua);
                self.declinable(sectors, ZEROES, fua, zero).await
            }
            _ => {
                let how = pick(rng, &[Zeroing::KeepAllocated, Zeroing::Deallocate]);
                let zero = client.write_zeroes(offset, len, how, fua);
                self.recorded(sectors, ZEROES, fua, zero).await
            }
        }
    }

    /// A change that answers false must have left every sector as it was.
    async fn declinable(
        &self,
        sectors: Range<u64>,
        value: Value,
        fua: bool,
        change: impl Future<Output = Result<bool, IoError>>,
    ) -> Result<(), IoError> {
        let (durable, model) = (self.is_durable(fua), || self.life.model(self.volume));
        let began = model().begin_write(sectors.clone(), value);
        let result = change.await;
        match result {
            Ok(false) => model().cancel_write(sectors, began),
            _ => model().end_write(sectors, began, result.is_ok(), durable),
        }
        result.map(drop)
    }

    async fn recorded(
        &self,
        sectors: Range<u64>,
        value: Value,
        fua: bool,
        write: impl Future<Output = Result<(), IoError>>,
    ) -> Result<(), IoError> {
        let durable = self.is_durable(fua);
        let began = self
            .life
            .model(self.volume)
            .begin_write(sectors.clone(), value);
        let result = write.await;
        self.life
            .model(self.volume)
            .end_write(sectors, began, result.is_ok(), durable);
        result
    }

    async fn flush(&self) -> Result<(), IoError> {
        let began = self.life.model(self.volume).tick();
        self.client.flush().await?;
        self.life.model(self.volume).end_flush(began);
        Ok(())
    }
}
