//! When a connection polls instead of sleeping, and when it lets requests gather.
//!
//! Waking a thread costs both sides more than a hit does, so a connection whose last wait was
//! short polls through the next. A send costs about the same for one reply as for many, so a
//! client that keeps a deep queue is served in rounds. Neither is worth a core that others want.

use std::time::{Duration, Instant};

/// So many requests in one receive show that the client does not wait for each reply.
const DEEP_QUEUE: u64 = 8;
/// How long that is believed.
const DEEP_FOR: Duration = Duration::from_millis(50);

/// Another thread that runs for longer than this is more than a helper ending our own I/O.
const BRIEF_TURN: Duration = Duration::from_micros(50);
/// A lone one says little. If another follows within this time, the core is wanted.
const WARY_FOR: Duration = Duration::from_millis(1);
/// Polling then pauses for this many times the length of that turn.
const PAUSE_PER_TURN: u32 = 16;
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// What a connection with nothing to do is waiting for. Each has waits of its own length.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Awaited {
    Client,
    Devices,
}

pub(crate) struct Tempo {
    /// The longest poll for a client. A round takes half of it.
    limit: Duration,
    moved_at: Instant,
    awaited: Awaited,
    was_quick: [bool; 2],
    received_at: Instant,
    /// The connection's count of requests, as of the last receive.
    requests: u64,
    deep_until: Instant,
    wary_until: Instant,
    crowded_until: Instant,
}

impl Tempo {
    pub fn new(limit: Duration, now: Instant) -> Self {
        Self {
            limit,
            moved_at: now,
            awaited: Awaited::Client,
            was_quick: [false; 2],
            received_at: now,
            requests: 0,
            deep_until: now,
            wary_until: now,
            crowded_until: now,
        }
    }

    pub fn sent(&mut self, now: Instant) {
        self.moved(now, Awaited::Client);
    }

    /// `requests` counts all that the connection had taken before these bytes.
    pub fn received(&mut self, now: Instant, requests: u64) {
        if requests - std::mem::replace(&mut self.requests, requests) >= DEEP_QUEUE {
            self.deep_until = now + DEEP_FOR;
        }
        self.received_at = now;
        self.moved(now, Awaited::Devices);
    }

    fn moved(&mut self, now: Instant, awaited: Awaited) {
        self.was_quick[self.awaited as usize] = now - self.moved_at < self.longest_poll();
        (self.moved_at, self.awaited) = (now, awaited);
    }

    /// The core was offered to other threads at `then`, and has come back.
    pub fn gave_way(&mut self, then: Instant, now: Instant) {
        if now - then > BRIEF_TURN {
            if then < self.wary_until {
                self.crowded_until = now + LONGEST_PAUSE.min((now - then) * PAUSE_PER_TURN);
            }
            self.wary_until = self.crowded_until.max(now) + WARY_FOR;
        }
    }

    pub fn should_poll(&self, now: Instant) -> bool {
        now >= self.crowded_until
            && self.was_quick[self.awaited as usize]
            && now - self.moved_at < self.longest_poll()
    }

    fn longest_poll(&self) -> Duration {
        match self.awaited {
            Awaited::Client => self.limit,
            // A commit is a write and then a flush, and each would end with a wake-up.
            Awaited::Devices => self.limit * 5,
        }
    }

    /// Whether the socket is best left alone until the round is over.
    pub fn is_gathering(&self, now: Instant) -> bool {
        (self.crowded_until..self.deep_until).contains(&now)
            && now - self.received_at < self.limit / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_micros(100);

    fn clock() -> impl Fn(u64) -> Instant {
        let start = Instant::now();
        move |micros| start + Duration::from_micros(micros)
    }

    #[test]
    fn a_quick_client_is_polled_for_and_a_slow_device_is_not() {
        let at = clock();
        let mut tempo = Tempo::new(LIMIT, at(0));
        assert!(!tempo.should_poll(at(1)));
        tempo.received(at(40), 0);
        tempo.sent(at(540));
        assert!(tempo.should_poll(at(639)) && !tempo.should_poll(at(640)));
        tempo.received(at(600), 1);
        assert!(!tempo.should_poll(at(601)));
        tempo.sent(at(610));
        tempo.received(at(900), 2);
        tempo.sent(at(910));
        assert!(!tempo.should_poll(at(911)));
    }

    #[test]
    fn only_a_deep_queue_is_kept_waiting() {
        let at = clock();
        let mut tempo = Tempo::new(LIMIT, at(0));
        tempo.received(at(10), 7);
        assert!(!tempo.is_gathering(at(11)));
        tempo.received(at(20), 15);
        assert!(tempo.is_gathering(at(69)) && !tempo.is_gathering(at(70)));
        tempo.received(at(60_000), 16);
        assert!(!tempo.is_gathering(at(60_001)));
    }

    #[test]
    fn polling_pauses_once_other_threads_have_had_the_core_twice() {
        let at = clock();
        let mut tempo = Tempo::new(LIMIT, at(0));
        tempo.received(at(10), 8);
        tempo.sent(at(20));
        tempo.gave_way(at(0), at(54));
        assert!(tempo.should_poll(at(54)) && tempo.is_gathering(at(54)));
        tempo.gave_way(at(0), at(55));
        assert!(!tempo.should_poll(at(56)) && !tempo.is_gathering(at(56)));
        tempo.sent(at(2000));
        tempo.received(at(2010), 9);
        tempo.sent(at(2020));
        assert!(tempo.should_poll(at(2021)));
    }

    #[test]
    fn a_limit_of_zero_turns_both_off() {
        let now = Instant::now();
        let mut tempo = Tempo::new(Duration::ZERO, now);
        tempo.received(now, 100);
        tempo.sent(now);
        assert!(!tempo.should_poll(now) && !tempo.is_gathering(now));
    }
}
