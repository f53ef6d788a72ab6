//! Our client against real servers.

use std::io::ErrorKind;
use std::sync::Arc;

use futures::future::join_all;
use hotplate_device::{Device, Extent, Zeroing};

use crate::support::*;

/// Checks random requests against a model, from tasks whose regions meet inside sectors.
pub async fn exercise(device: Arc<dyn Device>) {
    const REGION: usize = 300_001;
    let device = &device;
    let task = |seed: u64| async move {
        let (mut random, mut model) = (fastrand::Rng::with_seed(seed), vec![0; REGION]);
        let base = seed * REGION as u64;
        for _ in 0..60 {
            let start = if random.bool() {
                random.usize(..REGION)
            } else {
                0
            };
            let len = (random.usize(..REGION) >> random.u8(..12)).min(REGION - start);
            let (offset, part) = (base + start as u64, &mut model[start..start + len]);
            match random.u8(..8) {
                0 => device.flush().await.unwrap(),
                1 => {
                    let how = if random.bool() {
                        Zeroing::Deallocate
                    } else {
                        Zeroing::KeepAllocated
                    };
                    part.fill(0);
                    device.zero(offset, len as u64, how).await.unwrap();
                }
                2..5 => {
                    random.fill(part);
                    device.write_slice(offset, part).await.unwrap();
                }
                _ => assert!(
                    device.read_vec(offset, len).await.unwrap() == part,
                    "seed {seed}"
                ),
            }
        }
        model
    };
    let model = join_all((0..8).map(task)).await.concat();
    assert!(device.read_vec(0, model.len()).await.unwrap() == model);
    let past_the_end = device.read_vec(device.info().size, 1).await.unwrap_err();
    assert_eq!(past_the_end.kind(), ErrorKind::InvalidInput);
}

#[tokio::test]
async fn works_with_our_server() {
    let hotplate = Hotplate::start(None);
    let device = connect(&hotplate.url()).await;
    let by_name = connect(&format!(
        "nbd://localhost:{}/disk0",
        hotplate.address.port()
    ))
    .await;
    assert_eq!(device.info().identity, by_name.info().identity);
    exercise(device.clone()).await;

    let everything = random_bytes(3, SIZE as usize);
    device.write_slice(0, &everything).await.unwrap();
    assert!(by_name.read_vec(0, everything.len()).await.unwrap() == everything);

    let iso = connect(&format!("{}/iso", hotplate.url())).await;
    assert!(iso.info().read_only && iso.write_slice(0, b"x").await.is_err());
    let missing = try_connect(&format!("{}/other", hotplate.url())).await;
    assert_eq!(missing.err().unwrap().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn keeps_to_what_nbdkit_allows() {
    for arguments in [
        "memory 4M",
        "--no-sr --mask-handshake=1 --filter=nozero memory 4M",
        "--filter=blocksize-policy memory 4M blocksize-minimum=4096 blocksize-preferred=4096 \
         blocksize-maximum=16K blocksize-error-policy=error",
    ] {
        let command: Vec<_> = ["nbdkit"]
            .into_iter()
            .chain(arguments.split_whitespace())
            .collect();
        let nbdkit = OtherServer::start(&command);
        exercise(connect(&nbdkit.url()).await).await;
    }
}

#[tokio::test]
async fn works_with_qemu_nbd_and_sees_its_holes() {
    let folder = Folder::new();
    let image = folder.path("image");
    run(&["qemu-img", "create", "-f", "qcow2", &image, "8M"]);
    let qemu = OtherServer::start(&["qemu-nbd", "--discard=unmap", "--export-name=a b", &image]);
    let device = connect(&format!("{}/a%20b", qemu.url())).await;
    device.write_slice(6 << 20, &[1; 1 << 16]).await.unwrap();
    assert_eq!(
        device.extent(1, 7 << 20).await.unwrap(),
        Extent {
            len: (6 << 20) - 1,
            hole: true
        }
    );
    assert_eq!(
        device.extent(6 << 20, 1 << 20).await.unwrap(),
        Extent {
            len: 1 << 16,
            hole: false
        }
    );
    exercise(device).await;
}

#[tokio::test]
async fn a_full_server_is_told_from_a_failing_one() {
    let nbdkit = OtherServer::start(&["nbdkit", "full", "1M"]);
    let error = connect(&nbdkit.url())
        .await
        .write_slice(0, b"x")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::StorageFull);
}

#[tokio::test]
async fn writes_that_a_killed_server_forgot_are_repeated() {
    let folder = Folder::new();
    let disk = folder.file("disk", &[0; 1 << 20]);
    let forgetful = ["nbdkit", "--filter=cache", "file", &disk, "cache=writeback"];
    let mut nbdkit = OtherServer::start(&forgetful);
    let device = connect(&nbdkit.url()).await;
    let mut model = vec![0; 1 << 20];
    for round in 0..2 {
        for n in 0..50 {
            let (offset, data) = (n * 1000, random_bytes(round * 50 + n as u64, 9000));
            device.write_slice(offset as u64, &data).await.unwrap();
            model[offset..][..9000].copy_from_slice(&data);
        }
        nbdkit.kill_and_replace(&forgetful);
        assert!(device.read_vec(0, model.len()).await.unwrap() == model);
    }
    device.flush().await.unwrap();
    assert!(std::fs::read(&disk).unwrap() == model);
}

#[tokio::test]
async fn another_disk_is_refused_and_the_same_one_may_grow() {
    let folder = Folder::new();
    let disk = folder.file("disk", &[0; 1 << 20]);
    let mut nbdkit = OtherServer::start(&["nbdkit", "file", &disk]);
    let device = connect(&nbdkit.url()).await;
    device.write_slice(8192, &[7; 4096]).await.unwrap();
    device.flush().await.unwrap();
    device.write_slice(0, &[8; 512]).await.unwrap();

    for size in [1 << 19, 1 << 20, 1 << 21] {
        let other = folder.file("other", &vec![0; size]);
        nbdkit.kill_and_replace(&["nbdkit", "file", &other]);
        let error = device.write_slice(512, b"x").await.unwrap_err();
        assert!(error.to_string().contains("a different disk"), "{error}");
        assert!(std::fs::read(&other).unwrap() == vec![0; size]);
    }
    run(&["truncate", "--size=2M", &disk]);
    nbdkit.kill_and_replace(&["nbdkit", "file", &disk]);
    assert_eq!(
        crate::client_faults::eventually(|| device.read_vec(0, 512)).await,
        [8; 512]
    );
    assert_eq!(device.info().size, 2 << 20);
}
