//! Disks and standbys, as a process has them open.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Result, bail};
use bytes::Bytes;
use hotplate_device::{Buf, Device, DeviceInfo, IoFuture, OpenError, Timing, Zeroing};
use hotplate_flash::SUPERBLOCK_OFFSETS;
use hotplate_net::CancellationToken;
use hotplate_server::devices::{MIRROR_PATIENCE, NbdFailure, Use};

use crate::disk::{Disk, Trouble};
use crate::machine::View;
use crate::process::Process;
use crate::setup::number_in;
use crate::site::{Link, Listening, Lock, Site};

const ROUND_TRIP: Duration = Duration::from_micros(200);

pub struct Port {
    view: View,
    disk: Arc<Disk>,
    device: Arc<dyn Device>,
    info: DeviceInfo,
    is_ssd: bool,
    _lock: Arc<Lock>,
}

impl Port {
    /// `scope` tells the machines apart, for a lock that binds only one.
    pub fn open(
        view: &View,
        disk: Arc<Disk>,
        path: &str,
        scope: usize,
        access: Use,
    ) -> Result<Arc<dyn Device>> {
        let (path, is_ssd) = (path.to_owned(), path.starts_with("/dev/"));
        let read_only = match (disk.trouble(), access) {
            (Some(Trouble::Missing), _) => bail!(OpenError::Missing { path }),
            (Some(Trouble::Dead), _) => bail!(OpenError::Io {
                action: "open",
                path,
                cause: eio()
            }),
            (Some(Trouble::WornOut), Use::Write | Use::Mirror) => {
                bail!(OpenError::ReadOnly { path })
            }
            (trouble, access) => trouble == Some(Trouble::WornOut) || access == Use::Read,
        };
        let what = format!("{} for {scope}", disk.name());
        let Some(_lock) = view.site.lock(what, &view.process, read_only) else {
            bail!(OpenError::InUse {
                path,
                how: "it is locked".into()
            });
        };
        let setup = &view.site.setup;
        let max = match is_ssd {
            true if setup.slow_bay == Some(number_in(&path)) => 4 * setup.flash_delay,
            true => setup.flash_delay,
            false => setup.origin_delay,
        };
        let device = disk
            .media
            .open(view.process.clone(), Timing::Random { max });
        let info = DeviceInfo {
            name: path,
            read_only,
            ..device.info()
        };
        Ok(Arc::new(Self {
            view: view.clone(),
            disk,
            device,
            info,
            is_ssd,
            _lock,
        }))
    }

    async fn begin_change(&self) -> io::Result<()> {
        // The task that ends its process is polled to its next pause.
        if !self.view.process.is_alive() {
            std::future::pending::<()>().await;
        }
        self.view.count_write();
        (!self.info.read_only)
            .then_some(())
            .ok_or(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}

impl Device for Port {
    fn info(&self) -> DeviceInfo {
        self.info.clone()
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        self.device.read(offset, bufs)
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.begin_change().await?;
            if self.is_ssd {
                self.disk.note_label_write(offset);
                self.view
                    .process
                    .has_led
                    .fetch_or(SUPERBLOCK_OFFSETS.contains(&offset), Relaxed);
            }
            self.device.write(offset, data.clone()).await?;
            if self.is_ssd {
                self.disk.note_write(offset, &data);
            }
            Ok(())
        })
    }

    fn zero(&self, offset: u64, len: u64, how: Zeroing) -> IoFuture<'_, ()> {
        Box::pin(async move {
            self.begin_change().await?;
            self.device.zero(offset, len, how).await
        })
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        self.view.count_write();
        self.device.flush()
    }
}

/// A connection to a standby. As over NBD, each write is durable when it is answered.
pub struct Wire {
    site: Arc<Site>,
    client: Arc<Process>,
    standby: Listening,
    info: DeviceInfo,
    broken: CancellationToken,
}

impl Wire {
    pub async fn connect(view: &View, bay: usize, url: &str) -> Result<Arc<dyn Device>> {
        let (site, fail) = (&view.site, |kind: io::ErrorKind| NbdFailure(kind.into()));
        site.dawdle(ROUND_TRIP).await;
        let link = site.parts().link;
        if link == Link::Silent {
            site.clock.sleep(MIRROR_PATIENCE).await;
            bail!(fail(io::ErrorKind::TimedOut));
        }
        let Some(standby) = site.standby(bay).filter(|_| link == Link::Up) else {
            bail!(fail(io::ErrorKind::ConnectionRefused));
        };
        if let Some((client, connection)) = &standby.seat {
            let is_ours = Arc::ptr_eq(client, &view.process);
            if client.is_alive() && !connection.is_cancelled() && !is_ours {
                bail!(fail(io::ErrorKind::PermissionDenied));
            }
            connection.cancel();
        }
        let broken = standby.process.ended.child_token();
        let seat = Some((view.process.clone(), broken.clone()));
        site.parts().standbys[bay] = Some(Listening {
            seat,
            ..standby.clone()
        });
        let info = DeviceInfo {
            name: url.into(),
            identity: url.into(),
            fast_zero: false,
            ..standby.device.info()
        };
        Ok(Arc::new(Self {
            site: site.clone(),
            client: view.process.clone(),
            standby,
            info,
            broken,
        }))
    }

    async fn cross(&self) {
        self.site.dawdle(ROUND_TRIP / 2).await;
        while self.site.parts().link == Link::Silent {
            self.site.clock.sleep(Duration::from_secs(1)).await;
        }
    }

    fn ask<'a, T: Send>(
        &'a self,
        request: impl Future<Output = io::Result<T>> + Send + 'a,
    ) -> IoFuture<'a, T> {
        Box::pin(async {
            let there_and_back = async {
                self.cross().await;
                let answer = request.await;
                self.cross().await;
                answer
            };
            tokio::select! {
                biased;
                () = self.broken.cancelled() => Err(io::ErrorKind::ConnectionReset.into()),
                answer = there_and_back => answer,
            }
        })
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.broken.cancel();
    }
}

impl Device for Wire {
    fn info(&self) -> DeviceInfo {
        self.info.clone()
    }

    fn read(&self, offset: u64, bufs: Vec<Buf>) -> IoFuture<'_, Vec<Buf>> {
        self.ask(async move { self.standby.device.read(offset, bufs).await })
    }

    fn write(&self, offset: u64, data: Vec<Bytes>) -> IoFuture<'_, ()> {
        self.ask(async move {
            self.client
                .has_led
                .fetch_or(SUPERBLOCK_OFFSETS.contains(&offset), Relaxed);
            self.standby.device.write(offset, data).await?;
            // The writes that arrive together share one flush.
            self.site.clock.sleep(ROUND_TRIP / 2).await;
            self.standby.device.flush().await
        })
    }

    fn zero(&self, _: u64, _: u64, _: Zeroing) -> IoFuture<'_, ()> {
        unreachable!("a mirror is never zeroed")
    }

    fn flush(&self) -> IoFuture<'_, ()> {
        Box::pin(async { Ok(()) })
    }
}

pub fn eio() -> io::Error {
    rustix::io::Errno::IO.into()
}
