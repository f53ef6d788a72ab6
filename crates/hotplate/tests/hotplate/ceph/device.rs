//! An image as a device.

use std::sync::mpsc;

use bytes::Bytes;
use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;
use hotplate_device::{Buf, Device, Zeroing};
use hotplate_rbd::{Access, RbdDevice, Session};
use serde_json::Value;

use super::Cluster;
use crate::support::{MIB, PATIENCE, assert_has, noise};

fn hold(session: &Session, url: &str) -> RbdDevice {
    session.open(&url.parse().unwrap(), Access::Hold).unwrap()
}

/// On a clone with small objects, where a range that is merely discarded shows its parent again.
pub fn random_requests_match_an_array(ceph: &Cluster) {
    let session = Session::new(|_| ());
    let mut model = noise(1, MIB);
    ceph.rbd("create hdd/parent --size 1M --object-size 64K");
    let parent = hold(&session, &ceph.url("hdd/parent"));
    block_on((&parent as &dyn Device).write_slice(0, &model)).unwrap();
    let parents_identity = parent.info().identity;
    drop(parent);
    ceph.rbd("snap create hdd/parent@base");
    ceph.rbd("snap protect hdd/parent@base");
    ceph.rbd("clone hdd/parent@base hdd/clone");

    let image = hold(&session, &ceph.url("hdd/clone"));
    block_on(change_at_random(&image, &mut model));
    block_on(overload_and_abandon(&image, &model));
    assert!(ceph.export("hdd/clone") == model);

    // A client that asks for the lock does not get it.
    let (status, said) = ceph.try_rbd("bench --io-type write --io-total 4K hdd/clone");
    assert_ne!(status, 0, "{said}");
    ceph.rbd("resize hdd/clone --size 2M");
    block_on((&image as &dyn Device).write_slice(2 * MIB - 1, &[1])).unwrap();
    assert_eq!(image.info().size, 2 * MIB);
    assert!(image.grow(MIB).is_err());

    let identity = image.info().identity;
    assert_ne!(identity, parents_identity);
    drop(image);
    ceph.rbd("rename hdd/clone hdd/renamed");
    let renamed = hold(&session, &ceph.url("hdd/renamed"));
    assert_eq!(renamed.info().identity, identity);
}

async fn change_at_random(device: &dyn Device, model: &mut [u8]) {
    let (size, mut random) = (model.len(), fastrand::Rng::with_seed(1));
    for _ in 0..200 {
        let unit = [1, 512, 4096, 65536][random.usize(..4)];
        let start = random.usize(..size) / unit * unit;
        let longest = [3, 600, 9000, 200_000][random.usize(..4)];
        let end = size.min(start + random.usize(..longest).next_multiple_of(unit));
        let (offset, len) = (start as u64, (end - start) as u64);
        let piece = [77, 4096, Buf::MAX_LEN][random.usize(..3)];
        let part = &mut model[start..end];
        if random.bool() {
            random.fill(part);
            let data = part.chunks(piece).map(Bytes::copy_from_slice).collect();
            device.write(offset, data).await.unwrap();
        } else {
            part.fill(0);
            let how = [Zeroing::Deallocate, Zeroing::KeepAllocated][random.usize(..2)];
            device.zero(offset, len, how).await.unwrap();
        }
        let around = start.saturating_sub(5000)..size.min(end + 5000);
        let expected = model[around.clone()].chunks(piece);
        let bufs = expected.clone().map(|p| Buf::new(p.len())).collect();
        let bufs = device.read(around.start as u64, bufs).await.unwrap();
        let is_same = bufs.iter().map(|buf| &**buf).eq(expected);
        assert!(is_same, "after changing {start}..{end}");
    }
    device.flush().await.unwrap();
    assert!(device.read_vec(size as u64 - 1, 2).await.is_err());
    assert!(device.write_slice(size as u64 - 1, &[1, 1]).await.is_err());
    assert!(device.zero(1, u64::MAX, Zeroing::Deallocate).await.is_err());
}

async fn overload_and_abandon(device: &dyn Device, model: &[u8]) {
    let mut mine = Vec::new();
    for _ in 0..50 {
        let _ = device.read(0, Buf::spanning(Buf::MAX_LEN)).now_or_never();
        mine.push(Buf::copy_of(&[7; Buf::MAX_LEN]));
    }
    let reads = join_all((0..1024).map(|n| device.read_vec(n * 1024, 1024))).await;
    assert!(
        reads
            .into_iter()
            .flat_map(Result::unwrap)
            .eq(model.iter().copied())
    );
    assert!(mine.iter().all(|buf| **buf == [7; Buf::MAX_LEN]));
}

pub fn a_lost_lock_fails_every_request_for_good(ceph: &Cluster) {
    for (blocklist, why) in [(true, "blocklisted"), (false, "was taken away")] {
        let name = format!("hdd/lost-{blocklist}");
        let (report, losses) = mpsc::channel();
        let session = Session::new(move |why| drop(report.send(why.to_owned())));
        let url = ceph.create(&name, "1M");
        let image = hold(&session, &url);
        let locks = ceph.rbd(&format!("lock list {name} --format json"));
        let lock = &serde_json::from_str::<Value>(&locks).unwrap()[0];
        let [cookie, locker] = ["id", "locker"].map(|key| lock[key].as_str().unwrap());
        // The cookie has a space in it.
        let removal = std::process::Command::new("rbd")
            .args(["-c", &ceph.conf(), "lock", "remove", &name, cookie, locker])
            .arg(format!("--rbd-blocklist-on-break-lock={blocklist}"))
            .status();
        assert!(removal.unwrap().success());

        assert_has(&losses.recv_timeout(PATIENCE).unwrap(), why);
        let device: &dyn Device = &image;
        block_on(async {
            assert!(device.read_vec(0, 512).await.is_err());
            assert!(device.write_slice(0, &[1; 512]).await.is_err());
            assert!(device.zero(0, 512, Zeroing::Deallocate).await.is_err());
            assert!(device.flush().await.is_err());
        });
        assert!(image.set_metadata("key", "value").is_err());
        assert!(session.open(&url.parse().unwrap(), Access::Hold).is_err());
        assert!(ceph.export(&name).iter().all(|&byte| byte == 0));
    }
}
