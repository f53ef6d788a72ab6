//! Rebuilds the slot table from the checkpoint and the journal. Writes nothing.
//!
//! Checkpoint entries and journal records check themselves, so whatever is bad on the flash can be
//! taken from its twin, a current mirror, piece by piece.

mod lanes;
mod load;
mod recovered;
mod replay;
mod rings;
mod search;
mod sources;
#[cfg(test)]
mod tests;
mod verify;

use hotplate_device::DeviceError;

use self::sources::Sources;
use crate::format::catalog::CatalogEntry;
use crate::format::superblock::Superblock;
use crate::media::Media;

pub use self::recovered::{Recent, Recovered};
pub use self::sources::Progress;

/// `twin` must be a mirror that is known to be current, with the same chunks and checkpoints.
pub async fn recover(
    media: &Media,
    twin: Option<&Media>,
    superblock: &Superblock,
    catalog: &[CatalogEntry],
    progress: Option<&Progress>,
) -> Result<Recovered, DeviceError> {
    let [newest, older] = &superblock.checkpoints;
    let from = async |checkpoint| {
        let sources = Sources {
            flash: media,
            twin,
            superblock,
            catalog,
            checkpoint,
            progress,
        };
        let mut recovered = Recovered::empty(&media.drives());
        if !recovered.load(&sources, false).await {
            recovered = Recovered::empty(&media.drives());
            recovered.load(&sources, true).await;
        }
        recovered.replay(&sources).await.map(|()| recovered)
    };
    let recovered = from(newest).await?;
    if recovered.damage.is_empty() || newest.number == 0 {
        return Ok(recovered);
    }
    // Only one table is in memory at a time.
    let damage = { recovered }.damage;
    let mut recovered = from(older).await?;
    if recovered.damage.is_empty() {
        let mended = |what| format!("{what}; the checkpoint before it was used");
        recovered.repaired.extend(damage.into_iter().map(mended));
        return Ok(recovered);
    }
    drop(recovered);
    from(newest).await
}
