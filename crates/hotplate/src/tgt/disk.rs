//! A target's backing stores, as volumes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{self, Path};

use anyhow::{Result, bail, ensure};
use hotplate_server::config::{Section, Settings, VolumeConfig};

use super::lines::Place;
use super::syntax::{Block, Directive};
use super::{Import, direct_store, identity};

/// What a store may set, or take from its target, besides its identity.
const OPTIONS: [&str; 6] = [
    "device-type",
    "bs-type",
    "bsopts",
    "bsoflags",
    "readonly",
    "write-cache",
];
/// Ways in which tgt reads and writes a plain file or block device.
const FILE_BACKENDS: [&str; 4] = ["rdwr", "aio", "mmap", "io_uring"];
/// Leaves room for a LUN and a number in a volume's name.
const MAX_STEM_LEN: usize = 48;

type Options = BTreeMap<String, Directive>;

struct Store {
    place: Place,
    path: String,
    is_direct: bool,
    lun: Option<u16>,
    options: Options,
}

impl Import {
    pub(super) fn add_disks(&mut self, target: &str, id: u32, block: &mut Block) -> Result<()> {
        let stores = self.stores(block)?;
        let has_several = stores.len() > 1;
        let reserved: BTreeSet<u16> = stores.iter().filter_map(|store| store.lun).collect();
        let mut free = (1..=u16::MAX).filter(|lun| !reserved.contains(lun));
        for store in stores {
            let lun = store.lun.or_else(|| free.next()).unwrap_or(u16::MAX);
            let name = self.volume_name(target, has_several.then_some(lun));
            let added = self.volume(&store, id, lun).and_then(|mut volume| {
                volume.extend([("name".into(), name), ("target".into(), target.into())]);
                self.add_volume(volume, &store.place)
            });
            if let Err(why) = added {
                let Store { place, path, .. } = store;
                self.notes.push(format!(
                    "{place}: {path}, LUN {lun}, is not carried over: {why:#}"
                ));
            }
        }
        Ok(())
    }

    /// In the order in which tgt-admin numbers them: by kind, then by path, not as written.
    fn stores(&mut self, target: &mut Block) -> Result<Vec<Store>> {
        let (shared, shared_params) = self.options(target)?;
        let shared_lun = target.take_one("lun")?;
        let mut stores = Vec::new();
        for kind in ["backing-store", "direct-store"] {
            let mut blocks = target.take_blocks(kind);
            for Directive { place, value, .. } in target.take(kind) {
                blocks.entry(value).or_default().place = place;
            }
            for (path, mut block) in blocks {
                let (own, own_params) = self.options(&mut block)?;
                // The target's `lun` and `params` win over a store's, unlike its other options.
                let lun = shared_lun.clone().or(block.take_one("lun")?);
                let layers = [shared.clone(), own, own_params, shared_params.clone()];
                let mut options: Options = layers.into_iter().flatten().collect();
                options.extend(block.take_one("block-size")?.map(|d| (d.name.clone(), d)));
                stores.push(Store {
                    place: block.place.clone(),
                    path,
                    is_direct: kind == "direct-store",
                    lun: lun.map(|lun| lun.number()).transpose()?,
                    options,
                });
                self.leave_out(block);
            }
        }
        Ok(stores)
    }

    /// Those that are directives, and those within `params`.
    fn options(&mut self, block: &mut Block) -> Result<(Options, Options)> {
        let texts = identity::TEXTS.map(|(name, ..)| name);
        let (mut options, mut params) = (Options::new(), Options::new());
        for name in texts.into_iter().chain(OPTIONS) {
            options.extend(block.take_one(name)?.map(|found| (name.into(), found)));
        }
        for Directive { place, value, .. } in block.take("params") {
            for pair in value.split(',') {
                let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
                let (place, name, value) = (place.clone(), name.to_owned(), value.to_owned());
                let param = Directive { place, name, value };
                match param.name.as_str() {
                    name if texts.contains(&name) || name == "readonly" => {
                        params.insert(name.to_owned(), param);
                    }
                    "thin_provisioning" => self
                        .notes
                        .push(param.refused("every volume takes discards")),
                    _ => block.directives.push(param),
                }
            }
        }
        Ok((options, params))
    }

    fn volume(&mut self, store: &Store, target_id: u32, lun: u16) -> Result<Settings> {
        let Store { place, path, .. } = store;
        let mut given = match store.is_direct {
            true => direct_store::inherited(place, path.as_ref(), &mut self.notes),
            false => Settings::new(),
        };
        let options = store.options.values();
        given.extend(options.map(|option| (option.name.clone(), option.value.clone())));
        let get = |name: &str| given.get(name).map(String::as_str);
        if let Some(kind) = get("device-type").filter(|kind| *kind != "disk") {
            bail!("its `device-type` is {kind}, and hotplate only serves disks");
        }
        let mut volume = identity::keys(target_id, lun, &given);
        let mut set = |key: &str, value: &str| volume.insert(key.into(), value.into());
        set("origin", &self.origin(store)?);
        set("lun", &lun.to_string());
        if let Some(size) = get("block-size").filter(|size| *size != "512") {
            ensure!(size == "4096", "its `block-size` is neither 512 nor 4096");
            set("sector_size", size);
        }
        if get("readonly").is_some_and(|value| value.parse::<u32>().is_ok_and(|n| n > 0)) {
            set("read_only", "true");
        } else if let Some(odd) = store.options.get("readonly").filter(|o| o.value != "0") {
            self.notes
                .push(odd.refused("tgt takes only a number; set read_only if you meant it"));
        }
        let is_synchronous = get("bsoflags").is_some_and(|flags| flags.contains("sync"));
        if get("write-cache") == Some("off") || is_synchronous {
            set("write_cache", "off");
        }
        Ok(volume)
    }

    fn origin(&mut self, store: &Store) -> Result<String> {
        let Store { place, path, .. } = store;
        let backend = store.options.get("bs-type");
        let backend = backend.map_or("rdwr", |backend| &backend.value);
        let backend_options = store.options.get("bsopts");
        if backend == "rbd" {
            return rbd_url(path, backend_options.map_or("", |options| &options.value));
        }
        ensure!(
            FILE_BACKENDS.contains(&backend),
            "hotplate has nothing like its `bs-type`, {backend}"
        );
        self.notes
            .extend(backend_options.map(|options| options.refused("a file takes no options")));
        if !Path::new(path).exists() {
            self.notes.push(format!(
                "{place}: {path} does not exist here. It has its LUN as if it did; tgt gives the \
                 LUN of a missing store to the next"
            ));
        }
        Ok(path::absolute(path)?.display().to_string())
    }

    fn add_volume(&mut self, mut volume: Settings, place: &Place) -> Result<()> {
        let others = &self.tables.volumes;
        let sharing = |volume: &Settings, keys: &[&str]| {
            let is_same = |other: &&Settings| keys.iter().all(|&k| other.get(k) == volume.get(k));
            others.iter().find(is_same).map(|other| &other["name"])
        };
        if let Some(other) = sharing(&volume, &["origin"]) {
            bail!("volume {other} has it already, and an origin can only be cached once");
        }
        if let Some(other) = sharing(&volume, &["target", "lun"]) {
            bail!("volume {other} has that `lun` already");
        }
        let name = volume["name"].clone();
        let mut unusable = Vec::new();
        for (key, text) in volume.iter().filter(|(key, _)| key.starts_with("scsi_")) {
            let is_list = key == "scsi_naa";
            let overlaps = |other: &&Settings| match other.get(key) {
                Some(theirs) if is_list => text.split(',').any(|naa| theirs.contains(naa)),
                theirs => key == "scsi_id" && theirs == Some(text),
            };
            let why = match (
                others.iter().find(overlaps),
                VolumeConfig::default().set(key, text),
            ) {
                (Some(other), _) => format!("hosts would take it for volume {}", other["name"]),
                (None, Err(why)) => why.to_string(),
                (None, Ok(())) => continue,
            };
            self.notes.push(format!(
                "{place}: volume {name} gets a new {key}, not tgt's: {why}"
            ));
            unusable.push(key.clone());
        }
        volume.retain(|key, _| !unusable.contains(key));
        self.tables.volumes.push(VolumeConfig::new(volume)?.given);
        Ok(())
    }

    /// From the end of the target's name.
    fn volume_name(&self, target: &str, lun: Option<u16>) -> String {
        let end = target.rsplit(':').next().unwrap_or(target);
        let end = end.trim_start_matches(|c: char| !c.is_ascii_alphanumeric());
        let mut stem: String = end.chars().take(MAX_STEM_LEN).collect();
        if stem.is_empty() {
            stem.push_str("disk");
        }
        stem.extend(lun.map(|lun| format!("-lun{lun}")));
        let (mut name, mut number) = (stem.clone(), 1);
        while self.tables.volumes.iter().any(|v| v["name"] == name) {
            number += 1;
            name = format!("{stem}-{number}");
        }
        name
    }
}

/// From `[pool/]image` and `conf=FILE;id=USER;cluster=NAME`.
fn rbd_url(path: &str, options: &str) -> Result<String> {
    let mut query = BTreeMap::new();
    let pairs = options
        .split(';')
        .map(|pair| pair.trim_matches(['"', '\\', ' ']));
    for pair in pairs.filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("conf", file)) => _ = query.insert("conf", file.to_owned()),
            Some(("id", user)) => _ = query.insert("user", user.to_owned()),
            Some(("cluster", name)) => {
                query
                    .entry("conf")
                    .or_insert(format!("/etc/ceph/{name}.conf"));
            }
            _ => bail!("its `bsopts` has more than conf, id and cluster"),
        }
    }
    let pool = if path.contains('/') { "" } else { "rbd/" };
    let query: Vec<String> = query.iter().map(|(k, v)| format!("{k}={v}")).collect();
    let url = format!("rbd://{pool}{path}?{}", query.join("&"));
    Ok(url.trim_end_matches('?').to_owned())
}
