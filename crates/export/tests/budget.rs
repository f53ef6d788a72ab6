use futures::FutureExt;
use hotplate_export::{Allowance, Budget, Charge};

fn exhaust(allowance: &Allowance, bytes: usize) -> Vec<Charge> {
    std::iter::from_fn(|| allowance.try_charge(bytes)).collect()
}

#[test]
fn a_connection_is_bounded_in_requests_and_bytes() {
    let allowance = Budget::default().allowance();
    assert_eq!(exhaust(&allowance, 0).len(), Allowance::MAX_REQUESTS);
    assert_eq!(exhaust(&allowance, 32 << 20).len(), 2);
}

#[test]
fn a_thousand_greedy_connections_stay_in_bounds_and_leave_another_its_own() {
    let budget = Budget::default();
    let size = 256 << 10;
    let held: Vec<_> = (0..1000)
        .flat_map(|_| exhaust(&budget.allowance(), size))
        .collect();
    assert_eq!(
        held.len() * size,
        Budget::DEFAULT_BYTES + 1000 * Allowance::OWN_BYTES
    );
    assert_eq!(exhaust(&budget.allowance(), 4096).len(), 64);
}

#[tokio::test]
async fn a_waiter_goes_on_when_another_connection_repays() {
    let budget = Budget::new(0);
    let held = budget.allowance().try_charge(Allowance::MAX_BYTES).unwrap();
    let allowance = budget.allowance();
    let mut waiter = tokio::spawn(async move { allowance.charge(1 << 20).await });
    tokio::task::yield_now().await;
    assert!((&mut waiter).now_or_never().is_none());
    drop(held);
    waiter.await.unwrap();
}
