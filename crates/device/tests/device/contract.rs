//! What every `FileDevice` must do, whatever it lies on.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use hotplate_device::{Buf, Device, FileDevice, Workers, Zeroing};

/// Checks a device that holds zeroes, and returns what it holds afterwards.
pub fn check(workers: &Workers, device: FileDevice) -> Vec<u8> {
    let device: Arc<dyn Device> = Arc::new(device);
    let size = device.info().size;
    let run = workers.spawn_next(async move {
        neighbours_keep_their_bytes(&*device).await;
        more_requests_and_pieces_than_the_kernel_takes(&*device).await;
        abandoned_reads_leave_other_buffers_alone(&*device).await;
        let contents = random_requests_match_an_array(&*device).await;
        assert!(device.read_vec(size, 1).await.is_err());
        assert!(device.write_slice(size - 1, &[1, 1]).await.is_err());
        assert!(device.zero(1, u64::MAX, Zeroing::Deallocate).await.is_err());
        device.flush().await.unwrap();
        assert_eq!(device.info().size, size);
        contents
    });
    workers.block_on(run).unwrap()
}

async fn neighbours_keep_their_bytes(device: &dyn Device) {
    let expected: Vec<u8> = (0..15_000).map(|n| (n % 251 + 1) as u8).collect();
    let start = device.info().size - expected.len() as u64;
    let writes = expected.chunks(100).zip((start..).step_by(100));
    let writes = writes.map(|(piece, offset)| device.write_slice(offset, piece));
    assert!(join_all(writes).await.iter().all(Result::is_ok));
    assert!(device.read_vec(start, expected.len()).await.unwrap() == expected);

    for round in 1..30 {
        let page = [round; 4096];
        let (small, whole) = (device.write_slice(0, &[0]), device.write_slice(0, &page));
        futures::try_join!(small, whole).unwrap();
        assert!(device.read_vec(1, 4095).await.unwrap() == page[1..]);
    }
}

async fn more_requests_and_pieces_than_the_kernel_takes(device: &dyn Device) {
    let pages: Vec<Bytes> = (0..1100)
        .map(|n| Buf::copy_of(&[(n % 251) as u8; 4096]).freeze())
        .collect();
    device.write(0, pages.clone()).await.unwrap();
    let bufs = pages.iter().map(|_| Buf::zeroed(4096)).collect();
    let at_once = device.read(0, bufs).await.unwrap();
    let singly = join_all((0..1100).map(|n| device.read_vec(n * 4096, 4096))).await;
    for ((page, first), second) in pages.iter().zip(at_once).zip(singly) {
        assert!(**page == *first && *page == second.unwrap());
    }
}

async fn abandoned_reads_leave_other_buffers_alone(device: &dyn Device) {
    let mut mine = Vec::new();
    for _ in 0..50 {
        let mut read = device.read(4096, Buf::spanning(Buf::MAX_LEN));
        let _ = futures::poll!(&mut read);
        tokio::task::yield_now().await;
        drop(read);
        mine.push(Buf::zeroed(Buf::MAX_LEN));
    }
    device.flush().await.unwrap();
    assert!(mine.iter().all(|buf| buf.iter().all(|&byte| byte == 0)));
}

async fn random_requests_match_an_array(device: &dyn Device) -> Vec<u8> {
    let size = device.info().size as usize;
    let (mut model, mut rng) = (vec![0; size], fastrand::Rng::with_seed(1));
    let everything = device.zero(0, size as u64, Zeroing::Deallocate);
    everything.await.unwrap();
    for _ in 0..600 {
        let unit = [1, 512, 4096][rng.usize(..3)];
        let start = (size - rng.usize(..400_000)) / unit * unit;
        let len = [3, 600, 9000, 200_000].map(|most| rng.usize(..most))[rng.usize(..4)];
        let part = &mut model[start..size.min(start + len.next_multiple_of(unit))];
        let (offset, len) = (start as u64, part.len());
        let piece = [77, 512, 4096, Buf::MAX_LEN][rng.usize(..4)];
        match rng.u8(..6) {
            0 => {
                rng.fill(part);
                device.write_slice(offset, part).await.unwrap();
            }
            1 => {
                rng.fill(part);
                let data = part.chunks(piece).map(Bytes::copy_from_slice).collect();
                device.write(offset, data).await.unwrap();
            }
            2 => {
                part.fill(0);
                let how = [Zeroing::Deallocate, Zeroing::KeepAllocated][rng.usize(..2)];
                device.zero(offset, len as u64, how).await.unwrap();
            }
            3 => {
                let extent = device.extent(offset, len as u64).await.unwrap();
                assert!(extent.len > 0 || len == 0);
                assert!(!extent.hole || part[..extent.len as usize].iter().all(|&b| b == 0));
            }
            _ => {
                let bufs = part.chunks(piece).map(|p| Buf::new(p.len())).collect();
                let bufs = device.read(offset, bufs).await.unwrap();
                assert!(bufs.iter().map(|buf| &**buf).eq(part.chunks(piece)));
            }
        }
    }
    model
}
