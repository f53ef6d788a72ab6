//! Puts the program's log into a history's story, in virtual time.

use std::io;
use std::sync::Arc;

use tracing::subscriber::DefaultGuard;

use crate::site::Site;

struct Teller(Arc<Site>);

impl io::Write for Teller {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.tell(format_args!(
            "    {}",
            String::from_utf8_lossy(line).trim_end()
        ));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// On this thread, until the result is dropped.
pub fn include_log(site: &Arc<Site>) -> DefaultGuard {
    let site = site.clone();
    let log = tracing_subscriber::fmt().without_time().with_target(false);
    tracing::subscriber::set_default(log.with_writer(move || Teller(site.clone())).finish())
}

/// The state folders, the witnesses and the SSDs' labels, as they are now.
pub fn tell_records(site: &Site) {
    let folders = site
        .parts()
        .hosts
        .each_ref()
        .map(|host| host.files.get("state.json").cloned());
    let witnesses = site
        .origins
        .iter()
        .map(|origin| origin.facts().witness.clone());
    for text in folders.into_iter().chain(witnesses).flatten() {
        site.tell(
            String::from_utf8_lossy(&text)
                .split_whitespace()
                .collect::<String>(),
        );
    }
    for ssd in site.ssds() {
        site.tell(format_args!("{}: {:?}", ssd.name(), ssd.label()));
    }
}
