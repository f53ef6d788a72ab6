//! Looks after the copies every second: reconnects to a lost mirror, notices a take-over or a
//! flash that hangs, and has blocks that were bad on one copy written again to both.

use std::time::Duration;

use super::Driver;
use crate::candidate::Candidate;
use crate::error::Error;
use crate::store::Store;

const INTERVAL: Duration = Duration::from_secs(1);

impl Driver {
    /// For a store with a mirror. It runs until the store stops.
    pub async fn watch(&self) {
        loop {
            self.runtime.sleep(INTERVAL).await;
            if self.with(|store| store.is_stopping()) {
                return;
            }
            if let Err(error) = self.tend_copies().await {
                self.with(|store| store.note_mirror_error(&error));
            }
            let _ = self.record_changed_copies().await;
        }
    }

    /// Once the flash has failed, and before a volume goes on without it.
    pub async fn look_for_take_over(&self) {
        let Some(own) = self.superblock.lock().await.clone() else {
            return;
        };
        let Some(options) = self.with(|store| store.copies().mirror_options()) else {
            return;
        };
        let found = match self.with(|store| store.copies().follower()) {
            Some(mirror) => self.bounded(&mirror, Candidate::read_again(&mirror)).await,
            None => Candidate::connect(&options).await,
        };
        if let Ok(Err(superseded)) = found.map(|found| found.check_not_newer(&own)) {
            self.with(|store| store.note_mirror_error(&superseded));
        }
    }

    async fn tend_copies(&self) -> Result<(), Error> {
        let working = self.with(|store| store.copies().working_lead().ok());
        let Some(lead) = working else {
            self.look_for_take_over().await;
            return Ok(());
        };
        let drives = lead.drives();
        if let Some((id, silence)) = drives
            .written()
            .find_map(|(member, drive)| Some((member.id, drive.silence()?)))
            && !self.with(|store| store.fail_member(&lead, id, &silence))
        {
            return self.replace_lead(&lead, silence).await;
        }
        self.with(Store::rewrite_mended);
        self.record_changed_copies().await?;
        if lead.mirror().is_some() {
            self.check_follower().await?;
        } else if let Some(options) = self.with(|store| store.copies().mirror_to_reconnect()) {
            self.begin_resync(Candidate::connect(&options).await?)
                .await?;
        }
        self.fill_mirror().await?;
        self.hand_lead_back().await?;
        self.copy_uncopied().await;
        self.drop_unbacked().await;
        Ok(())
    }

    /// Frees the clean blocks that only the last lead had.
    async fn drop_unbacked(&self) {
        // The commit that was in flight at the change has some of them.
        let mut ticket = self.with(|store| store.copies().unbacked().map(|_| store.draw_ticket()));
        while let Some(drawn) = ticket {
            self.wait_for(drawn).await;
            ticket = self.with(|store| store.drop_some_unbacked().then(|| store.draw_ticket()));
        }
    }

    async fn check_follower(&self) -> Result<(), Error> {
        // Not while they are being written, when one copy is allowed to be torn.
        let own = self.superblock.lock().await;
        let (Some(own), Some(mirror)) = (&*own, self.with(|store| store.copies().follower()))
        else {
            return Ok(());
        };
        let read = Candidate::read_again(&mirror);
        let checked = self.bounded(&mirror, read).await.and_then(|found| {
            found.check_not_newer(own)?;
            let whole = found.twin(own).filter(|twin| twin.missing.is_empty());
            whole.map(drop).ok_or(Error::MirrorErased)
        });
        match checked {
            Err(superseded @ Error::Superseded { .. }) => return Err(superseded),
            Err(error) => self.with(|store| store.copies_mut().lose_follower(&mirror, &error)),
            Ok(()) => {}
        }
        Ok(())
    }
}
