use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use hotplate_device::Workers;
use tokio::sync::oneshot;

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
