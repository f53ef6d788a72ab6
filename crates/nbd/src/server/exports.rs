//! The volumes that are served, by name.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use hotplate_export::Export;
use hotplate_net::{AllowList, CancellationToken};
use parking_lot::RwLock;

/// Can be changed while the server runs. Clones are the same set.
#[derive(Clone, Default)]
pub struct Exports(Arc<RwLock<Table>>);

#[derive(Default)]
struct Table {
    by_name: BTreeMap<String, Listing>,
    default: Option<String>,
}

#[derive(Clone)]
pub(super) struct Listing {
    pub export: Arc<Export>,
    pub removed: CancellationToken,
    allow: AllowList,
}

impl Exports {
    /// Exports the volume under its name, to the addresses in `allow`. If the name was taken,
    /// the connections to that export are closed.
    pub fn insert(&self, export: Arc<Export>, allow: AllowList) {
        let name = export.disk().name().to_owned();
        let removed = CancellationToken::new();
        let listing = Listing {
            export,
            removed,
            allow,
        };
        if let Some(replaced) = self.0.write().by_name.insert(name, listing) {
            replaced.removed.cancel();
        }
    }

    /// The export's connections answer the requests that they have begun, and close.
    pub fn remove(&self, name: &str) {
        if let Some(export) = self.0.write().by_name.remove(name) {
            export.removed.cancel();
        }
    }

    /// Connections stay only where the export and who may use it are the same as before.
    pub(crate) fn replace_all(&self, wanted: Vec<(Arc<Export>, AllowList)>) {
        let mut outdated = self.0.read().by_name.clone();
        for (export, allow) in wanted {
            let old = outdated.remove(export.disk().name());
            if !old.is_some_and(|old| Arc::ptr_eq(&old.export, &export) && old.allow == allow) {
                self.insert(export, allow);
            }
        }
        outdated.keys().for_each(|name| self.remove(name));
    }

    /// Chooses what a client gets that names no export.
    pub fn set_default(&self, name: Option<&str>) {
        self.0.write().default = name.map(str::to_owned);
    }

    pub(super) fn find(&self, name: &[u8], peer: IpAddr) -> Option<Listing> {
        let table = self.0.read();
        let name = match name {
            [] => table.default.as_deref()?,
            name => str::from_utf8(name).ok()?,
        };
        let export = table.by_name.get(name)?;
        export.allow.allows(peer).then(|| export.clone())
    }

    pub(super) fn names(&self, peer: IpAddr) -> Vec<String> {
        let table = self.0.read();
        let visible = table
            .by_name
            .iter()
            .filter(|(_, export)| export.allow.allows(peer));
        visible.map(|(name, _)| name.clone()).collect()
    }
}
