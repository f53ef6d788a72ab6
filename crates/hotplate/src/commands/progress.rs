//! Showing how far a drain or a check has come.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use hotplate_cache::{Cache, CacheStatus};
use hotplate_flash::Progress;
use hotplate_server::admin::Client;
use hotplate_server::offline::Onlooker;
use hotplate_server::output::{bytes, say};
use indicatif::{ProgressBar, ProgressStyle};

const POLL_EVERY: Duration = Duration::from_millis(250);
/// Where there is no terminal for a bar.
const PRINT_EVERY: Duration = Duration::from_secs(2);
const BAR: &str = "{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";

/// Shows the dirty data of one volume, or of all, while a server does `work`.
pub async fn with_progress<T>(
    client: &Client,
    volume: Option<&str>,
    work: impl Future<Output = T>,
) -> T {
    let status = async || client.status().await.ok().map(|status| status.cache);
    let first = status().await;
    tokio::select! {
        biased;
        never = follow(first, status, volume) => match never {},
        done = work => done,
    }
}

pub struct Bars;

impl Onlooker for Bars {
    fn watch_drain<'a>(
        &'a self,
        cache: &'a Cache,
        volume: Option<&'a str>,
    ) -> LocalBoxFuture<'a, Infallible> {
        Box::pin(follow(
            Some(cache.status()),
            async || Some(cache.status()),
            volume,
        ))
    }

    fn watch_check(&self) -> Option<Progress> {
        let bar = ProgressBar::new(0);
        Some(Arc::new(move |done, total| {
            bar.set_length(total);
            bar.set_position(done);
        }))
    }
}

/// The bar is cleared when this is dropped.
async fn follow(
    first: Option<CacheStatus>,
    status: impl AsyncFn() -> Option<CacheStatus>,
    volume: Option<&str>,
) -> Infallible {
    let mut total = first.map_or(0, |status| dirty_bytes(&status, volume));
    if total > 0 {
        say(format_args!("Draining {}", bytes(total)));
    }
    let style = ProgressStyle::with_template(BAR).expect("the template is valid");
    let bar = ProgressBar::new(total).with_style(style);
    let mut printed = Instant::now();
    loop {
        tokio::time::sleep(POLL_EVERY).await;
        let Some(status) = status().await else {
            continue;
        };
        let left = dirty_bytes(&status, volume);
        total = total.max(left);
        bar.set_length(total);
        bar.set_position(total - left);
        if bar.is_hidden() && printed.elapsed() >= PRINT_EVERY {
            say(format_args!("{} left of {}", bytes(left), bytes(total)));
            printed = Instant::now();
        }
    }
}

fn dirty_bytes(status: &CacheStatus, volume: Option<&str>) -> u64 {
    let served = status.volumes.iter().map(|v| (&v.name, v.dirty_bytes));
    let absent = status
        .absent_volumes
        .iter()
        .map(|v| (&v.name, v.dirty_bytes));
    let wanted = served
        .chain(absent)
        .filter(|(name, _)| volume.is_none_or(|v| v == *name));
    wanted.map(|(_, dirty)| dirty).sum()
}
