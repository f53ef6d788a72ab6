//! Which stored volume, and which record, an origin is.

use hotplate_device::{DeviceInfo, Likeness};
use hotplate_flash::KnownVolume;

use crate::records::{Record, Records};

/// An origin that is to be served under a name.
pub struct Claimant<'a> {
    pub volume: &'a str,
    /// As it was given.
    pub origin: String,
    pub device: DeviceInfo,
    /// The operator's word that this is the volume's origin, though it seems another or changed.
    pub accept_origin: bool,
    /// The other volumes that are served, or are about to be.
    pub is_name_taken: &'a (dyn Fn(&str) -> bool + Sync),
}

/// Why an origin is taken for a stored one, from the weakest reason to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kin {
    /// Only by an identity that proves nothing.
    Resembles,
    /// By its path, which its identity does not contradict.
    SamePath,
    /// Only by the operator's word.
    Accepted,
    /// By its identity, under another name.
    Renamed,
    /// By its name, which its identity does not contradict.
    SameName,
}

impl Claimant<'_> {
    fn kin(&self, volume: &str, origin: &str, identity: &str) -> Option<(Kin, Likeness)> {
        let likeness = self.device.likeness(identity);
        let kin = match likeness {
            Likeness::Other if volume == self.volume && self.accept_origin => Kin::Accepted,
            Likeness::Other => return None,
            _ if volume == self.volume => Kin::SameName,
            Likeness::Same => Kin::Renamed,
            _ if (self.is_name_taken)(volume) => return None,
            _ if origin == self.origin => Kin::SamePath,
            Likeness::Alike => Kin::Resembles,
            Likeness::Unknown => return None,
        };
        Some((kin, likeness))
    }

    pub(super) fn kin_of(&self, entry: &KnownVolume) -> Option<(Kin, Likeness)> {
        let stored = &entry.stored;
        self.kin(&stored.name, &stored.origin, &stored.origin_identity)
    }

    /// The volume on the flash that this origin may continue. Its contents are yet to be compared.
    pub fn entry_among<'e>(&self, entries: &'e [KnownVolume]) -> Option<&'e KnownVolume> {
        let kin = entries.iter().filter_map(|e| Some((self.kin_of(e)?, e)));
        kin.max_by_key(|(kin, _)| *kin).map(|(_, entry)| entry)
    }

    /// The record of this very device, or else the one that it most likely continues.
    pub(super) fn record_among<'r>(
        &self,
        records: &'r Records,
        entry: Option<&KnownVolume>,
    ) -> Option<&'r Record> {
        let of_entry = entry.and_then(|entry| records.of_entry(entry));
        let rank = |record: &'r Record| {
            let (kin, likeness) =
                self.kin(&record.volume, &record.origin, &record.origin_identity)?;
            // A name alone says little, once no flash has the volume: the default one is reused.
            let is_credible = (likeness >= Likeness::Alike
                && (kin > Kin::Resembles || self.accept_origin))
                || record.origin == self.origin
                || (self.accept_origin && record.volume == self.volume);
            let rank = (
                likeness == Likeness::Same,
                kin,
                likeness,
                record.custody.mark,
            );
            is_credible.then_some((rank, record))
        };
        let best = records
            .iter()
            .filter_map(rank)
            .max_by_key(|(rank, _)| *rank);
        of_entry.or(best.map(|(_, record)| record))
    }

    /// Whether the record may be about this origin. The path counts as well as the identity, which
    /// a restored file or a copied disk does not keep.
    pub(super) fn may_be(&self, record: &Record) -> bool {
        record.origin == self.origin
            || match self.device.likeness(&record.origin_identity) {
                Likeness::Same => true,
                Likeness::Alike => !(self.is_name_taken)(&record.volume),
                Likeness::Unknown => record.volume == self.volume,
                Likeness::Other => false,
            }
    }
}
