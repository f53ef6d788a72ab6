//! One run of the program, whose tasks all end at once when it is killed.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::Duration;

use futures::future::BoxFuture;
use hotplate_device::Runtime;
use hotplate_net::CancellationToken;
use parking_lot::Mutex;

type Task = Mutex<Option<BoxFuture<'static, ()>>>;

pub struct Process {
    pub host: usize,
    clock: Arc<dyn Runtime>,
    tasks: Mutex<Vec<Weak<Task>>>,
    pub ended: CancellationToken,
    /// It has begun to write a superblock.
    pub has_led: AtomicBool,
}

impl Process {
    pub fn new(host: usize, clock: Arc<dyn Runtime>) -> Arc<Self> {
        let (tasks, ended, has_led) = Default::default();
        Arc::new(Self {
            host,
            clock,
            tasks,
            ended,
            has_led,
        })
    }

    pub fn is_alive(&self) -> bool {
        !self.ended.is_cancelled()
    }

    /// Not from one of its own tasks.
    pub fn kill(&self) {
        self.ended.cancel();
        let tasks = std::mem::take(&mut *self.tasks.lock());
        for task in tasks.iter().filter_map(Weak::upgrade) {
            let future = task.lock().take();
            drop(future);
        }
    }
}

impl Runtime for Process {
    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.clock.sleep(duration)
    }

    fn spawn(&self, future: BoxFuture<'static, ()>) {
        if !self.is_alive() {
            return;
        }
        let (task, ended) = (Arc::new(Mutex::new(Some(future))), self.ended.clone());
        let mut tasks = self.tasks.lock();
        if tasks.len() == tasks.capacity() {
            tasks.retain(|task| task.strong_count() > 0);
        }
        tasks.push(Arc::downgrade(&task));
        self.clock
            .spawn(Box::pin(poll_fn(move |context| match &mut *task.lock() {
                // It stays where it is until `kill`, which may be just about to drop it.
                Some(_) if ended.is_cancelled() => Poll::Pending,
                Some(future) => pin!(future).poll(context),
                None => Poll::Ready(()),
            })));
    }

    fn random(&self) -> u64 {
        self.clock.random()
    }
}
