//! Turns the server's volumes into targets and logical units.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use hotplate_export::{Commons, Export, FrontEnd, FrontEndError, Offer, Serving, Settings};
use hotplate_net::Portals;
use hotplate_scsi::{Identity, LateUnit, LogicalUnit};
use parking_lot::Mutex;

use crate::{Access, Config, Limits, Server, SessionStatus, TargetConfig};

/// How a volume is offered.
pub struct UnitSettings {
    pub is_served: bool,
    pub target: String,
    pub lun: u16,
    pub identity: Identity,
    /// That of its target.
    pub access: Access,
}

pub struct DiscoverySettings {
    pub access: Access,
    /// A target whose name starts with this also answers to the rest alone.
    pub name_prefix: String,
}

pub struct Iscsi {
    server: Server,
    portals: Portals,
    /// Also of volumes that are not served now: a unit remembers what its initiators were told.
    units: Mutex<Vec<Arc<LogicalUnit>>>,
}

impl Iscsi {
    pub fn new(portals: Portals, limits: Limits) -> Self {
        Self {
            server: Server::new(limits),
            portals,
            units: Mutex::default(),
        }
    }

    pub fn sessions(&self) -> Vec<SessionStatus> {
        self.server.sessions()
    }
}

impl FrontEnd for Iscsi {
    fn name(&self) -> &'static str {
        self.portals.service()
    }

    fn addresses(&self) -> Vec<SocketAddr> {
        self.portals.addresses()
    }

    fn publish(&self, volumes: &[Offer], settings: &Settings) -> Result<(), FrontEndError> {
        let discovery: &DiscoverySettings = settings.get().ok_or("iSCSI has no settings")?;
        let mut units = self.units.lock();
        let known = units
            .drain(..)
            .map(|unit| (Arc::as_ptr(unit.export()), unit));
        let known: BTreeMap<*const Export, _> = known.collect();
        let mut targets = BTreeMap::new();
        for Offer {
            export,
            id,
            settings,
        } in volumes
        {
            let Some(UnitSettings {
                is_served,
                target,
                lun,
                identity,
                access,
            }) = settings.get()
            else {
                continue;
            };
            let unit = export
                .as_ref()
                .map(|export| match known.get(&Arc::as_ptr(export)) {
                    Some(unit) => unit.clone(),
                    None => LogicalUnit::new(export.clone(), identity.clone()),
                });
            units.extend(unit.clone());
            if !is_served {
                continue;
            }
            let config = targets.entry(target).or_insert_with(|| TargetConfig {
                name: target.clone(),
                luns: BTreeMap::new(),
                late_luns: BTreeMap::new(),
                access: access.clone(),
            });
            match unit {
                Some(unit) => drop(config.luns.insert(*lun, unit)),
                None => drop(config.late_luns.insert(
                    *lun,
                    LateUnit {
                        identity: identity.clone(),
                        id: *id,
                    },
                )),
            }
        }
        for TargetConfig {
            luns, late_luns, ..
        } in targets.values_mut()
        {
            late_luns.retain(|lun, _| !luns.contains_key(lun));
        }
        Ok(self.server.configure(Config {
            targets: targets.into_values().collect(),
            discovery: discovery.access.clone(),
            portals: self.addresses(),
            name_prefix: discovery.name_prefix.clone(),
        })?)
    }

    fn open(&self, commons: Commons) -> Result<Serving, FrontEndError> {
        let server = self.server.clone();
        Ok(self
            .portals
            .open(commons, move |accepted| server.clone().serve(accepted))?)
    }
}
