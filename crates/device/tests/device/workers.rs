use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures::future::join_all;
use hotplate_device::{Device, FileDevice, FileOptions, Workers};
use tokio::sync::oneshot;

use crate::file::{creating, folder};

#[test]
fn connections_take_turns_and_what_they_spawn_stays_with_them() {
    let workers = Workers::start(NonZeroUsize::new(3)).unwrap();
    let mut threads = HashSet::new();
    for _ in 0..3 {
        let runtime = workers.runtime();
        let parent = workers.spawn_next(async move {
            let (tell, told) = oneshot::channel();
            runtime.spawn(Box::pin(async { _ = tell.send(thread::current().id()) }));
            assert_eq!(told.await.unwrap(), thread::current().id());
            thread::current().id()
        });
        threads.insert(workers.block_on(parent).unwrap());
    }
    assert_eq!(threads.len(), 3);
}

#[test]
fn the_runtime_serves_outsiders_and_stopping_drops_its_tasks() {
    let workers = Workers::start(None).unwrap();
    let (runtime, token) = (workers.runtime(), Arc::new(()));
    let (held, forever) = (token.clone(), runtime.sleep(Duration::MAX));
    runtime.spawn(Box::pin(async move {
        forever.await;
        drop(held);
    }));
    workers.block_on(runtime.sleep(Duration::from_millis(2)));
    assert!(runtime.now() >= Duration::from_millis(2));
    assert_ne!(runtime.random(), runtime.random());
    assert_eq!(Arc::strong_count(&token), 2);
    drop(workers);
    assert_eq!(Arc::strong_count(&token), 1);
}

#[test]
fn more_calls_than_the_ring_has_room_for_all_end() {
    let (workers, folder) = (Workers::start(NonZeroUsize::new(1)).unwrap(), folder());
    // Reads from the page cache end as they are submitted.
    let options = FileOptions {
        direct: false,
        ..creating(4096)
    };
    let files = (0..12).map(|byte| {
        let path = folder.path().join(byte.to_string());
        std::fs::write(&path, [byte; 4096]).unwrap();
        (
            byte,
            Arc::new(FileDevice::open(path, &options).unwrap()) as Arc<dyn Device>,
        )
    });
    let files: Vec<_> = files.collect();
    let reading = workers.spawn_next(async move {
        let reads = files.iter().flat_map(|(byte, file)| {
            (0..600).map(move |at| async move { file.read_vec(at, 1).await.unwrap() == [*byte] })
        });
        join_all(reads.collect::<Vec<_>>()).await
    });
    assert_eq!(workers.block_on(reading).unwrap(), [true; 12 * 600]);
}
