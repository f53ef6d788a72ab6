//! An image as a [`Device`].

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use hotplate_device::{Buf, Device, DeviceInfo, IoFuture, Zeroing, check_range};
use tokio::sync::Semaphore;

use crate::librbd::{Image, Request, is_blocklisted};
use crate::takeover::Hold;
use crate::tenancy::{BLOCKLISTED, lock_is_gone};
use crate::{Lease, RbdUrl};

const MAX_IN_FLIGHT: u32 = 256;
/// librbd starts on all the objects of a request at once.
const ZEROING_STEP: u64 = 256 << 20;
/// After this, closing goes on in the background.
const CLOSE_PATIENCE: Duration = Duration::from_secs(10);

pub struct RbdDevice {
    name: String,
    identity: String,
    /// As last looked up.
    size: AtomicU64,
    lease: Arc<Lease>,
    places: Arc<Semaphore>,
    /// Only `None` while it is dropped.
    image: Option<Image>,
    /// `None` if the image is open for reading alone.
    hold: Option<Hold>,
}

impl RbdDevice {
    pub(crate) fn new(
        url: &RbdUrl,
        image: Image,
        hold: Option<Hold>,
        lease: Arc<Lease>,
    ) -> io::Result<Self> {
        let (fsid, pool) = (image.pool.cluster.fsid()?, image.pool.id());
        Ok(Self {
            name: url.to_string(),
            identity: format!("rbd:{fsid}/{pool}/{}", image.id()?),
            size: image.size()?.into(),
            lease,
            places: Arc::new(Semaphore::new(MAX_IN_FLIGHT as usize)),
            image: Some(image),
            hold,
        })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    pub fn is_held(&self) -> bool {
        self.hold.is_some()
    }

    /// A value of the image's metadata. Blocks.
    pub fn metadata(&self, key: &str) -> io::Result<Option<String>> {
        self.call(|image| image.metadata(key))
    }

    /// Blocks until the value is durable.
    pub fn set_metadata(&self, key: &str, value: &str) -> io::Result<()> {
        self.check_writable()?;
        self.call(|image| image.set_metadata(key, value))
    }

    /// Blocks, and refuses to shrink the image.
    pub fn grow(&self, size: u64) -> io::Result<()> {
        self.check_writable()?;
        self.call(|image| image.grow(size))
    }

    fn call<T>(&self, call: impl FnOnce(&Image) -> io::Result<T>) -> io::Result<T> {
        self.lease.check_not_lost()?;
        let image = self.image.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        self.notice_fencing(call(image))
    }

    /// Even a success does not count if the lease was lost meanwhile.
    fn notice_fencing<T>(&self, result: io::Result<T>) -> io::Result<T> {
        if let (Err(error), true) = (&result, self.is_held()) {
            if is_blocklisted(error) {
                self.lease.lose(BLOCKLISTED.into());
            } else if error.kind() == io::ErrorKind::ReadOnlyFilesystem {
                self.lease.lose(lock_is_gone(&self.name));
            }
        }
        self.lease.check_not_lost().and(result)
    }

    fn check_writable(&self) -> io::Result<()> {
        match self.is_held() {
            true => Ok(()),
            false => Err(io::ErrorKind::ReadOnlyFilesystem.into()),
        }
    }

    fn present_size(&self) -> u64 {
        if let Ok(size) = self.call(Image::size) {
            self.size.store(size, Relaxed);
        }
        self.size.load(Relaxed)
    }

    /// librbd would cut the request short and call it a success.
    fn check_range(&self, offset: u64, len: u64) -> io::Result<()> {
        check_range(offset, len, self.size.load(Relaxed))
            .or_else(|_| check_range(offset, len, self.present_size()))
    }

    /// Gives the request back, with its buffers.
    async fn run(&self, offset: u64, request: Request) -> io::Result<Request> {
        let len = request.len();
        self.check_range(offset, len)?;
        let place = self.places.clone().acquire_owned().await;
        let place = place.map_err(io::Error::other)?;
        self.lease.confirm().await?;
        if len == 0 {
            return Ok(request);
        }
        let outcome = self.call(|image| image.submit(offset, request, place))?;
        let (returned, request) = outcome.await.map_err(io::Error::other)?;
        match (self.notice_fencing(returned)?, request) {
            (read, Request::Read(_)) if read as u64 != len => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the image has shrunk",
            )),
            (_, request) => Ok(request),
        }
    }
}

impl Device for RbdDevice {
    fn info(&self) -> DeviceInfo {
        DeviceInfo {
            name: self.name.clone(),
            identity: self.identity.clone(),
            change_stamp: None,
            size: self.present_size(),
            read_only: !self.is_held(),
            identity_is_proof: true,
            former_identity: None,
            volatile: None,
            fast_zero: true,
        }
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        Box::pin(async move {
            match self.run(offset, Request::Read(bufs)).await? {
                Request::Read(bufs) => Ok(bufs),
                _ => unreachable!("a request comes back as it went"),
            }
        })
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.check_writable()?;
            self.run(offset, Request::Write(data)).await.map(drop)
        })
    }

    /// Never a discard, which leaves alone what does not fill an allocation unit.
    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.check_writable()?;
            self.check_range(offset, len)?;
            let (mut start, end) = (offset, offset + len);
            while start < end {
                let step = (ZEROING_STEP - start % ZEROING_STEP).min(end - start);
                self.run(start, Request::Zero(step, how)).await?;
                start += step;
            }
            Ok(())
        })
    }

    /// With librbd's caches off, a completed write is durable. Its flush would only wait for the
    /// writes that are still in flight.
    fn flush(&self) -> IoFuture<'_, ()> {
        Box::pin(self.lease.confirm())
    }
}

impl Drop for RbdDevice {
    fn drop(&mut self) {
        let (image, hold, places) = (self.image.take(), self.hold.take(), self.places.clone());
        let (closing, closed) = mpsc::channel::<()>();
        let closer = thread::Builder::new().name("ceph-close".into());
        let _otherwise_closed_here = closer.spawn(move || {
            // The writes that nobody waits for must land before the lock is given up.
            let _idle = futures::executor::block_on(places.acquire_many(MAX_IN_FLIGHT));
            match (hold, image) {
                (Some(hold), Some(image)) => hold.release(image),
                other => drop(other),
            }
            drop(closing);
        });
        let _ = closed.recv_timeout(CLOSE_PATIENCE);
    }
}
