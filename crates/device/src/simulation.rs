//! A deterministic executor on one thread, in virtual time.
//!
//! Computing takes no time: the clock jumps to the next timer whenever no task can run.

use std::collections::VecDeque;
use std::mem;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use async_task::Runnable;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use slab::Slab;

use crate::Runtime;

/// Dropping it drops every task, as killing a process would.
pub struct Simulation {
    shared: Arc<Shared>,
    shuffle: bool,
    time_limit: Duration,
}

struct Shared {
    now_ns: AtomicU64,
    state: Mutex<State>,
}

/// The deadline, then a serial number that keeps equal deadlines in order.
type TimerKey = (u64, u64);

struct State {
    ready: VecDeque<Ready>,
    /// Sorted. There are few, and most come and go at the front.
    timers: VecDeque<(TimerKey, Waker)>,
    timers_made: u64,
    tasks: Slab<Waker>,
    rng: fastrand::Rng,
    ended: bool,
}

impl State {
    fn find_timer(&self, key: TimerKey) -> Result<usize, usize> {
        self.timers.binary_search_by_key(&key, |(key, _)| *key)
    }
}

enum Ready {
    Main,
    Task(Runnable),
}

impl Simulation {
    pub fn new(seed: u64) -> Self {
        let state = Mutex::new(State {
            ready: VecDeque::new(),
            timers: VecDeque::new(),
            timers_made: 0,
            tasks: Slab::new(),
            rng: fastrand::Rng::with_seed(seed),
            ended: false,
        });
        let now_ns = AtomicU64::new(0);
        Self {
            shared: Arc::new(Shared { now_ns, state }),
            shuffle: false,
            time_limit: Duration::MAX,
        }
    }

    /// Runs ready tasks in an order drawn from the seed, not in the order they were woken.
    pub fn shuffled(mut self) -> Self {
        self.shuffle = true;
        self
    }

    /// Panics when the clock passes `limit`. This finds hangs that periodic timers would hide.
    pub fn with_time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = limit;
        self
    }

    pub fn runtime(&self) -> Arc<dyn Runtime> {
        Arc::new(Handle(self.shared.clone()))
    }

    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.shared.now_ns.load(Relaxed))
    }

    /// How many spawned tasks have not finished.
    pub fn live_tasks(&self) -> usize {
        self.shared.state.lock().tasks.len()
    }

    /// Runs `main`, and the spawned tasks with it. Panics if it can never finish.
    pub fn block_on<T>(&self, main: impl Future<Output = T>) -> T {
        let output = self.block_on_until(main, || false);
        output.expect("only the predicate ends a run early")
    }

    /// Like `block_on`, but gives up as soon as `stop` holds. It is asked before every step.
    pub fn block_on_until<T>(
        &self,
        main: impl Future<Output = T>,
        mut stop: impl FnMut() -> bool,
    ) -> Option<T> {
        let mut main = pin!(main);
        let main_waker = Arc::new(MainWaker {
            shared: self.shared.clone(),
            queued: AtomicBool::new(false),
        });
        let waker = Waker::from(main_waker.clone());
        waker.wake_by_ref();
        let mut due = Vec::new();
        while !stop() {
            match self.next_ready() {
                Some(Ready::Task(task)) => _ = task.run(),
                Some(Ready::Main) => {
                    main_waker.queued.store(false, Relaxed);
                    if let Poll::Ready(output) =
                        main.as_mut().poll(&mut Context::from_waker(&waker))
                    {
                        return Some(output);
                    }
                }
                None => {
                    self.advance_clock(&mut due);
                    due.drain(..).for_each(Waker::wake);
                }
            }
        }
        None
    }

    /// Runs the spawned tasks for a stretch of virtual time.
    pub fn run_for(&self, duration: Duration) {
        self.block_on(self.runtime().sleep(duration));
    }

    /// A sleep for the main future that costs no timer when nothing else happens meanwhile.
    /// Never join it with other futures: the clock may move before they have been polled.
    pub async fn pass_time(&self, duration: Duration) {
        let end = self.now().saturating_add(duration);
        let end_ns = u64::try_from(end.as_nanos()).unwrap_or(u64::MAX);
        let is_quiet = {
            let state = self.shared.state.lock();
            state.ready.is_empty() && state.timers.front().is_none_or(|(key, _)| key.0 > end_ns)
        };
        if is_quiet && end <= self.time_limit {
            self.shared.now_ns.store(end_ns, Relaxed);
        } else {
            self.runtime().sleep(duration).await;
        }
    }

    /// Drops every spawned task where it stands. The simulation can be used again.
    pub fn kill_tasks(&self) {
        // Destructors may wake and spawn, so nothing is dropped under the lock.
        loop {
            let tasks = mem::take(&mut self.shared.state.lock().tasks);
            if tasks.is_empty() {
                return;
            }
            tasks.into_iter().for_each(|(_, task)| task.wake());
            let ready = mem::take(&mut self.shared.state.lock().ready);
            drop(ready);
        }
    }

    fn next_ready(&self) -> Option<Ready> {
        let state = &mut *self.shared.state.lock();
        if self.shuffle && state.ready.len() > 1 {
            let pick = state.rng.u32(..state.ready.len() as u32);
            state.ready.swap(0, pick as usize);
        }
        state.ready.pop_front()
    }

    fn advance_clock(&self, due: &mut Vec<Waker>) {
        let mut state = self.shared.state.lock();
        let Some(((deadline, _), first)) = state.timers.pop_front() else {
            panic!(
                "deadlock at {:?} of virtual time: the main future and {} tasks wait, and no \
                 timer is set",
                self.now(),
                state.tasks.len()
            );
        };
        due.push(first);
        while let Some((_, waker)) = state.timers.pop_front_if(|(key, _)| key.0 == deadline) {
            due.push(waker);
        }
        drop(state);
        self.shared.now_ns.store(deadline, Relaxed);
        assert!(
            self.now() <= self.time_limit,
            "still not done after {:?} of virtual time",
            self.time_limit
        );
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        self.kill_tasks();
        let mut state = self.shared.state.lock();
        state.ended = true;
        let leftovers = (mem::take(&mut state.ready), mem::take(&mut state.timers));
        drop(state);
        drop(leftovers);
    }
}

struct MainWaker {
    shared: Arc<Shared>,
    queued: AtomicBool,
}

impl Wake for MainWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.queued.swap(true, Relaxed) {
            self.shared.state.lock().ready.push_back(Ready::Main);
        }
    }
}

struct Handle(Arc<Shared>);

impl Runtime for Handle {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.now_ns.load(Relaxed))
    }

    /// A sleep of zero ends once every other task has come to rest.
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let nanos = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        Box::pin(Sleep {
            shared: self.0.clone(),
            deadline: self.0.now_ns.load(Relaxed).saturating_add(nanos),
            timer: None,
        })
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        let mut state = self.0.state.lock();
        if state.ended {
            drop(state);
            return;
        }
        let entry = state.tasks.vacant_entry();
        let (key, owner, scheduler) = (entry.key(), self.0.clone(), self.0.clone());
        let (runnable, handle) = async_task::spawn(
            async move {
                task.await;
                let waker = owner.state.lock().tasks.remove(key);
                drop(waker);
            },
            move |runnable| {
                let ready = Ready::Task(runnable);
                scheduler.state.lock().ready.push_back(ready);
            },
        );
        handle.detach();
        entry.insert(runnable.waker());
        state.ready.push_back(Ready::Task(runnable));
    }

    fn random(&self) -> u64 {
        self.0.state.lock().rng.u64(..)
    }
}

struct Sleep {
    shared: Arc<Shared>,
    deadline: u64,
    timer: Option<TimerKey>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        if this.shared.now_ns.load(Relaxed) > this.deadline {
            this.timer = None;
            return Poll::Ready(());
        }
        let mut state = this.shared.state.lock();
        let Some(key) = this.timer else {
            state.timers_made += 1;
            let key = (this.deadline, state.timers_made);
            let (Ok(place) | Err(place)) = state.find_timer(key);
            state.timers.insert(place, (key, context.waker().clone()));
            this.timer = Some(key);
            return Poll::Pending;
        };
        match state.find_timer(key) {
            Ok(place) => {
                state.timers[place].1.clone_from(context.waker());
                Poll::Pending
            }
            Err(_) => {
                this.timer = None;
                Poll::Ready(())
            }
        }
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(key) = self.timer {
            let mut state = self.shared.state.lock();
            let timer = state
                .find_timer(key)
                .map(|place| state.timers.remove(place));
            drop(state);
            drop(timer);
        }
    }
}
