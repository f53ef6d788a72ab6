//! Letting clients in to a server that has started.

use std::io;
use std::sync::Arc;

use anyhow::Result;
use futures::FutureExt;
use futures::future::try_join_all;
use hotplate_export::{Budget, Commons, Spawn};
use hotplate_net::CancellationToken;

use crate::admin;
use crate::machine::local::ceph;
use crate::server::Server;

/// Listens at once. The future serves, and after `stop` ends with the last connection.
pub fn open(
    server: Arc<Server>,
    spawn: Spawn,
    stop: CancellationToken,
) -> Result<impl Future<Output = io::Result<()>>> {
    let commons = Commons {
        budget: Budget::default(),
        lease: Some(ceph::reply_lease()),
        spawn,
        stop: stop.clone(),
    };
    let mut serving = server.front_ends().open(&commons)?;
    if let Some(portals) = &server.front_ends().metrics {
        let server = server.clone();
        let scrape = move |accepted| admin::serve_metrics(server.clone(), accepted);
        serving.push(portals.open(commons, scrape)?);
    }
    // With every listener off, the others end at once.
    serving.push(stop.cancelled_owned().map(Ok).boxed());
    Ok(try_join_all(serving).map(|ended| ended.map(drop)))
}
