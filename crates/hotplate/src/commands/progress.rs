//! Showing how far a drain has come.

use std::time::{Duration, Instant};

use hotplate_cache::CacheStatus;
use indicatif::{ProgressBar, ProgressStyle};

use crate::admin::Client;
use crate::output::{bytes, say};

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
    follow(status, volume, work).await
}

pub async fn follow<T>(
    status: impl AsyncFn() -> Option<CacheStatus>,
    volume: Option<&str>,
    work: impl Future<Output = T>,
) -> T {
    let dirty = async || status().await.map(|status| dirty_bytes(&status, volume));
    let mut total = dirty().await.unwrap_or(0);
    if total > 0 {
        say(format_args!("Draining {}", bytes(total)));
    }
    let style = ProgressStyle::with_template(BAR).expect("the template is valid");
    let bar = ProgressBar::new(total).with_style(style);
    let show = async {
        let mut printed = Instant::now();
        loop {
            tokio::time::sleep(POLL_EVERY).await;
            let Some(left) = dirty().await else { continue };
            total = total.max(left);
            bar.set_length(total);
            bar.set_position(total - left);
            if bar.is_hidden() && printed.elapsed() >= PRINT_EVERY {
                say(format_args!("{} left of {}", bytes(left), bytes(total)));
                printed = Instant::now();
            }
        }
    };
    let done = tokio::select! {
        done = work => done,
        never = show => never,
    };
    bar.finish_and_clear();
    done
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
