//! Offering the served volumes as iSCSI targets and NBD exports.

use std::collections::BTreeMap;

use anyhow::Result;
use hotplate_iscsi::TargetConfig;
use hotplate_scsi::{LateUnit, LateUnits};

use super::{Catalog, Server};
use crate::config::TARGET_PREFIX;

impl Server {
    /// Makes both protocols offer what is in the catalog. Clients of the rest stay connected.
    pub(super) fn publish(&self) -> Result<()> {
        let mut catalog = self.catalog.lock();
        self.publish_exports(&mut catalog);
        self.publish_targets(&catalog)
    }

    fn publish_exports(&self, catalog: &mut Catalog) {
        let Catalog {
            config,
            served,
            exported,
            ..
        } = catalog;
        let exports = &self.nbd.exports;
        exported.retain(|name, _| {
            let stays = served
                .get(name)
                .is_some_and(|served| served.config.over_nbd);
            if !stays {
                exports.remove(name);
            }
            stays
        });
        for (name, served) in served.iter().filter(|(_, served)| served.config.over_nbd) {
            let allow = &served.config.nbd_allow_addresses;
            if exported.get(name) != Some(allow) {
                exports.insert(served.attached.volume.clone(), allow.clone());
                exported.insert(name.clone(), allow.clone());
            }
        }
        exports.set_default(Some(&config.server.default_export));
    }

    fn publish_targets(
        &self,
        Catalog {
            config,
            served,
            failed,
            ..
        }: &Catalog,
    ) -> Result<()> {
        let mut targets = BTreeMap::<&str, (BTreeMap<_, _>, LateUnits)>::new();
        for served in served.values().filter(|served| served.config.over_iscsi) {
            let (luns, _) = targets.entry(&served.config.target).or_default();
            luns.insert(served.config.lun, served.unit.clone());
        }
        let state = self.storage.state.get();
        for late in failed
            .values()
            .map(|failure| &failure.config)
            .filter(|late| late.over_iscsi)
        {
            let origin = late.origin.to_string();
            let records = state
                .origins
                .iter()
                .filter(|r| r.volume == late.name && r.origin == origin);
            let id = records
                .max_by_key(|r| r.custody.mark)
                .map(|r| r.volume_id.0);
            let (luns, late_luns) = targets.entry(&late.target).or_default();
            if !luns.contains_key(&late.lun) {
                late_luns.insert(
                    late.lun,
                    LateUnit {
                        identity: late.identity.clone(),
                        id,
                    },
                );
            }
        }
        let target = |(name, (luns, late_luns)): (&str, _)| TargetConfig {
            name: name.to_owned(),
            luns,
            late_luns,
            access: config.access_to(name).clone(),
        };
        Ok(self.iscsi.configure(hotplate_iscsi::Config {
            targets: targets.into_iter().map(target).collect(),
            discovery: config.default_access.clone(),
            portals: self.addresses.iscsi.clone(),
            name_prefix: TARGET_PREFIX.into(),
        })?)
    }
}
