//! Proves the last commit complete once writes pause.
//!
//! Until something says that a record was durable, damage to it looks like a write that a power
//! cut tore, and recovery would silently roll it back.

use std::time::Duration;

use super::Driver;
use crate::store::jobs::StoreJob;

const TICK: Duration = Duration::from_millis(200);
/// The seal lies next to what it seals, and may be lost with it. The superblock does not.
const TICKS_BEFORE_SUPERBLOCK: u32 = 50;

impl Driver {
    /// The seal job.
    pub async fn run_seal(&self) {
        let (mut seen, mut quiet_ticks) = (None, 0);
        loop {
            let last_page = self.with(|store| {
                let journal = store.is_working().then(|| store.journal())?;
                let (is_unsealed, last_page) = (journal.is_unsealed(), journal.last_page());
                let has_inline = journal.inline_changes() > 0;
                let is_quiet = seen.replace(journal.end_page()) == Some(journal.end_page());
                quiet_ticks = if is_unsealed { 0 } else { quiet_ticks + 1 };
                store.tick();
                // Inline records lie beside their blocks, and could be lost with them unnoticed.
                if is_unsealed && is_quiet && (has_inline || !store.is_running(StoreJob::Commit)) {
                    store.probe();
                }
                Some(last_page).filter(|_| !store.is_stopping())
            });
            match last_page {
                Some(_) if quiet_ticks < TICKS_BEFORE_SUPERBLOCK => self.runtime.sleep(TICK).await,
                Some(page) if self.prove(page).await => return,
                Some(_) => quiet_ticks = 0,
                None => return self.with(|store| store.end(StoreJob::Seal)),
            }
        }
    }

    /// Notes in the superblocks that all before `page` was durable. True if that ends the job.
    async fn prove(&self, page: u64) -> bool {
        let proved = self.update_superblocks(|superblock| {
            // Unless the flash was replaced meanwhile.
            if self.with(|store| page < store.journal().next_page()) {
                superblock.proven_page = superblock.proven_page.max(page);
            }
        });
        // A failure gives the flash up, which is how it is reported.
        let _ = proved.await;
        self.with(|store| {
            let is_done = !store.is_working() || store.journal().last_page() == page;
            if is_done {
                store.end(StoreJob::Seal);
            }
            is_done
        })
    }
}
