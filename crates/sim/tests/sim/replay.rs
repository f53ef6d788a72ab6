use std::num::NonZeroUsize;
use std::time::Duration;

use hotplate_device::Timing;
use hotplate_sim::{Kind, Request, Rig, Trace, replay};

#[test]
fn pauses_are_kept_and_a_full_queue_delays_the_rest_of_the_trace() {
    // On an instant origin each takes 25 us of round trip and 25 us on the link.
    let read = |micros| Request::new(Duration::from_micros(micros), Kind::Read, 0, 50_000);
    let trace = Trace::from_requests("reads", [0, 10, 20, 1000].map(read).to_vec());
    for (depth, keep_pauses, micros) in [
        (1, true, 100 + 980 + 50),
        (2, true, 50 + 980 + 50),
        (3, true, 1000 + 50),
        (1, false, 4 * 50),
        (2, false, 2 * 50),
    ] {
        let rig = Rig {
            origin: Timing::Instant,
            depth: NonZeroUsize::new(depth).unwrap(),
            keep_pauses,
            ..Rig::default()
        };
        let run = replay(&trace, &rig, None, &|_| ()).unwrap();
        assert_eq!((run.duration_seconds * 1e6).round() as u64, micros);
        assert_eq!(run.mean_latency_us, 50.0);
        assert_eq!((run.origin_requests, run.origin_read_bytes), (4, 200_000));
    }
}
