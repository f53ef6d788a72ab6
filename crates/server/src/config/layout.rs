//! Checks that take all the volumes at once.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::SocketAddr;

use anyhow::{Result, bail, ensure};
use hotplate_cache::MAX_VOLUMES;

use super::{Config, DeviceSpec, VolumeConfig, identity};

impl Config {
    pub fn check_layout(&self, volumes: &[VolumeConfig]) -> Result<()> {
        let count = volumes.len();
        ensure!(
            count <= MAX_VOLUMES,
            "{count} volumes are too many; a server has at most {MAX_VOLUMES}, so move some to another"
        );
        let reserved: u32 = (volumes.iter().map(|v| u32::from(v.settings.min_share))).sum();
        ensure!(
            reserved <= 100,
            "the volumes' min_share add up to {reserved}%; lower them to 100% at most"
        );
        self.check_distinct(volumes)?;
        check_identities(volumes)?;
        self.check_access()?;
        self.check_exposure(volumes)
    }

    /// A warning for each `[[target]]` that protects nothing, perhaps for a misspelt name.
    pub fn unused_targets(&self, volumes: &[VolumeConfig]) -> Vec<String> {
        let is_unused = |target: &&String| !volumes.iter().any(|v| v.target == **target);
        let unused = self.target_access.keys().filter(is_unused);
        unused
            .map(|target| {
                format!(
                    "no volume is in the target {target}; check its `name`, or remove its table"
                )
            })
            .collect()
    }

    fn check_distinct(&self, volumes: &[VolumeConfig]) -> Result<()> {
        let (mut names, mut origins, mut luns) = (HashSet::new(), HashMap::new(), HashMap::new());
        for volume in volumes {
            let VolumeConfig {
                name,
                origin,
                target,
                lun,
                ..
            } = volume;
            ensure!(
                names.insert(name),
                "two volumes are named {name}; rename one"
            );
            if volume.over_iscsi
                && let Some(other) = luns.insert((target, lun), name)
            {
                bail!("volumes {other} and {name} are both LUN {lun} of {target}; change a `lun`");
            }
            if let DeviceSpec::Simulated { .. } = origin {
                continue;
            }
            ensure!(
                !self.cache.flashes().contains(origin),
                "{origin} is both the flash and the origin of volume {name}; they cannot be the \
                 same device"
            );
            if let Some(other) = origins.insert(origin.to_string(), name) {
                bail!("volumes {other} and {name} have the same origin, {origin}; remove one");
            }
        }
        Ok(())
    }

    fn check_access(&self) -> Result<()> {
        let target =
            |(name, access): (&String, &hotplate_iscsi::Access)| hotplate_iscsi::TargetConfig {
                name: name.clone(),
                late_luns: Default::default(),
                luns: BTreeMap::new(),
                access: access.clone(),
            };
        let iscsi = hotplate_iscsi::Config {
            targets: self.target_access.iter().map(target).collect(),
            discovery: self.default_access.clone(),
            ..Default::default()
        };
        Ok(iscsi.check()?)
    }

    /// Refuses to offer anything beyond loopback to whoever connects.
    fn check_exposure(&self, volumes: &[VolumeConfig]) -> Result<()> {
        let server = &self.server;
        if server.allow_anyone || !server.allow_addresses.is_empty() {
            return Ok(());
        }
        let refuse = |listeners: &[SocketAddr], what: &str, remedies: &str| {
            let is_exposed = |address: &&SocketAddr| !address.ip().to_canonical().is_loopback();
            match listeners.iter().find(is_exposed) {
                None => Ok(()),
                Some(address) => bail!(
                    "anyone who can reach {address} could use {what}; restrict it with \
                     {remedies}, or say --allow-anyone (in the file: allow_anyone = true)"
                ),
            }
        };
        let is_open = |volume: &&VolumeConfig| {
            volume.over_iscsi && !self.access_to(&volume.target).is_restricted()
        };
        if let Some(volume) = volumes.iter().find(is_open) {
            let what = format!("the iSCSI target {}", volume.target);
            let remedies = "chap_user, allow_initiators or allow_addresses";
            refuse(&server.iscsi, &what, remedies)?;
        }
        let is_open = |v: &&VolumeConfig| v.over_nbd && v.nbd_allow_addresses.is_empty();
        if let (Some(volume), None) = (volumes.iter().find(is_open), &server.nbd_tls_client_ca) {
            let what = format!("the NBD export {}", volume.name);
            let remedies = "nbd_tls_client_ca, nbd_allow_addresses or allow_addresses";
            refuse(&server.nbd, &what, remedies)?;
        }
        refuse(&server.metrics, "the metrics", "allow_addresses")
    }
}

fn check_identities(volumes: &[VolumeConfig]) -> Result<()> {
    let mut owners = HashMap::new();
    for VolumeConfig { name, identity, .. } in volumes {
        for (key, value) in identity::unique_parts(identity) {
            if let Some(other) = owners
                .insert((key, value), name)
                .filter(|other| *other != name)
            {
                bail!(
                    "volumes {other} and {name} have the same {key}, so hosts would take them for \
                     one disk; change or remove one"
                );
            }
        }
    }
    Ok(())
}
