use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use hotplate_device::Simulation;
use parking_lot::Mutex;

#[test]
fn timers_fire_in_order_to_the_nanosecond() {
    let simulation = Simulation::new(1);
    let woken = Arc::new(Mutex::new(Vec::new()));
    for nanos in [30, 1, 86_400_000_000_000, 2] {
        let (runtime, woken) = (simulation.runtime(), woken.clone());
        simulation.runtime().spawn(Box::pin(async move {
            runtime.sleep(Duration::from_nanos(nanos)).await;
            woken.lock().push(runtime.now().as_nanos());
        }));
    }
    simulation.block_on(async {
        for nanos in [1, 1, 8] {
            simulation.pass_time(Duration::from_nanos(nanos)).await;
        }
    });
    assert_eq!(simulation.now().as_nanos(), 10);
    assert_eq!(*woken.lock(), [1, 2]);
    simulation.block_on_until(std::future::pending::<()>(), || {
        simulation.live_tasks() == 0
    });
    assert_eq!(*woken.lock(), [1, 2, 30, 86_400_000_000_000]);
}

#[test]
fn the_seed_alone_decides_the_order_of_tasks() {
    let order = |simulation: Simulation| {
        let order = Arc::new(Mutex::new(Vec::new()));
        for task in 0..20 {
            let order = order.clone();
            let run = async move { order.lock().push(task) };
            simulation.runtime().spawn(Box::pin(run));
        }
        simulation.run_for(Duration::ZERO);
        order.lock().clone()
    };
    let shuffled = |seed| order(Simulation::new(seed).shuffled());
    assert_eq!(order(Simulation::new(1)), Vec::from_iter(0..20));
    assert_eq!(shuffled(1), shuffled(1));
    assert_ne!(shuffled(1), shuffled(2));
}

#[test]
#[should_panic(expected = "deadlock at 0ns")]
fn a_deadlock_panics_and_a_cancelled_timer_does_not_delay_it() {
    let simulation = Simulation::new(1);
    simulation.block_on(async {
        let mut sleep = simulation.runtime().sleep(Duration::from_secs(1));
        assert!(futures::poll!(&mut sleep).is_pending());
        drop(sleep);
        pending::<()>().await;
    });
}

#[test]
#[should_panic(expected = "still not done after 60s")]
fn the_time_limit_finds_a_hang_behind_a_periodic_timer() {
    let simulation = Simulation::new(1).with_time_limit(Duration::from_secs(60));
    simulation.block_on(async {
        loop {
            simulation.runtime().sleep(Duration::from_secs(1)).await;
        }
    });
}

#[test]
fn dropping_frees_every_task_even_those_spawned_by_destructors() {
    struct SpawnOnDrop(Arc<dyn hotplate_device::Runtime>, Arc<()>);
    impl Drop for SpawnOnDrop {
        fn drop(&mut self) {
            let token = self.1.clone();
            self.0.spawn(Box::pin(async move { drop(token) }));
        }
    }
    let simulation = Simulation::new(1);
    let (runtime, token) = (simulation.runtime(), Arc::new(()));
    for task in 0..9 {
        let guard = SpawnOnDrop(runtime.clone(), token.clone());
        runtime.spawn(Box::pin(async move {
            let guard = guard;
            if task % 2 == 0 {
                guard.0.sleep(Duration::from_secs(9)).await;
            }
            pending::<()>().await;
        }));
        if task == 5 {
            simulation.run_for(Duration::from_secs(1));
        }
    }
    assert_eq!(Arc::strong_count(&token), 10);
    drop(simulation);
    assert_eq!(Arc::strong_count(&token), 1);
    assert_eq!(Arc::strong_count(&runtime), 1);
}
