//! The task behind a device: one session after another, for as long as the device is used.

use std::future::poll_fn;
use std::io;

use tokio::time::{Instant, timeout};

use super::connection::Connection;
use super::driver::{Driver, no_answer};
use super::session::{End, Session};

impl Driver {
    pub async fn run(mut self, mut connection: Connection, reconnects: bool) {
        loop {
            let mut session = Session::new(&mut self, &mut connection);
            let end = poll_fn(|cx| session.poll(cx)).await;
            let (broken, hopeless) = (
                matches!(end, End::Broken(_)),
                matches!(end, End::ReplayRefused(_)),
            );
            let error = match end {
                End::Unused => {
                    return drop(timeout(self.url.timeout, connection.disconnect()).await);
                }
                End::Broken(error) => error,
                End::Silent => no_answer(self.url.timeout),
                End::ReplayRefused(error) => io::Error::new(
                    error.kind(),
                    format!("unflushed writes could not be repeated: {error}"),
                ),
            };
            if !reconnects {
                *self.shared.outage.lock() = Some((Instant::now(), error.to_string()));
                return;
            }
            self.requeue(connection.recall());
            self.strays.watch(connection, broken);
            self.failed(&error, hopeless);
            match self.reconnect().await {
                Some(next) => connection = next,
                None => return,
            }
        }
    }
}
