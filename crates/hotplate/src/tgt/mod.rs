//! Turning tgt's `targets.conf` into a configuration.
//!
//! The model is what tgt-admin 1.0.85 does with the file, where that differs from its manual page.

mod access;
mod direct_store;
mod disk;
mod identity;
mod import;
mod lines;
mod print;
mod syntax;

pub use import::Import;
use std::path::Path;

use access::Accounts;
use anyhow::{Result, ensure};
use hotplate_server::config::{Settings, Tables, target_name};
use syntax::{Block, Directive};

/// Where tgtd listens unless its command line says otherwise.
const PORTALS: &str = "0.0.0.0:3260,[::]:3260";
/// They steer tgt-admin, and say nothing of what is served.
const TOOL_SETTINGS: [&str; 3] = ["ignore-errors", "control-port", "allow-in-use"];

impl Import {
    pub fn read(path: &Path, secrets_dir: &Path) -> Result<Self> {
        let mut import = Self::default();
        let mut top = syntax::parse(lines::read(path, &mut import.notes)?)?;
        let mut accounts = Accounts::new(secrets_dir);
        let discovery = accounts.of_discovery(&mut top, &mut import.notes)?;
        let default_driver = top.take_one("default-driver")?;

        // Identities are made from these ids, which count up in the order of the names.
        let mut id = 0u32;
        let mut logins = Vec::new();
        for (name, mut target) in top.take_blocks("target") {
            id = match target.take_one("controller_tid")? {
                Some(given) => given.number()?,
                None => id.saturating_add(1),
            };
            let driver = target.take_one("driver")?.or(default_driver.clone());
            let login = accounts.of_target(&mut target, &mut import.notes)?;
            if let Some(table) = import.target(&name, id, driver, target)? {
                logins.push((table, login));
            }
        }
        import.leave_out(top);
        ensure!(
            !import.tables.volumes.is_empty(),
            "{} has no disk that hotplate can serve; give the file with the <target> blocks{}",
            path.display(),
            String::from_iter(import.notes.iter().map(|note| format!("\n  {note}")))
        );
        accounts.guard(&mut import, discovery, logins);
        import.listen();
        Ok(import)
    }

    /// Adds the target's volumes, and returns its table if it has any.
    fn target(
        &mut self,
        old_name: &str,
        id: u32,
        driver: Option<Directive>,
        mut target: Block,
    ) -> Result<Option<Settings>> {
        let place = target.place.clone();
        let skipped = format!("{place}: target {old_name} is not carried over");
        let name = target_name(old_name);
        let allowed = access::allow_lists(&mut target, &mut self.notes);
        let (name, mut table) = match name.and_then(|name| Ok((name, allowed?))) {
            Ok(usable) => usable,
            Err(why) => {
                self.notes.push(format!("{skipped}: {why:#}"));
                return Ok(None);
            }
        };
        if self.tables.volumes.iter().any(|v| v["target"] == name) {
            self.notes
                .push(format!("{skipped}: another has that name, but for case"));
            return Ok(None);
        }
        if let Some(driver) = driver.filter(|driver| driver.value != "iscsi") {
            self.notes
                .push(driver.refused(format_args!("{old_name} is served over TCP")));
        }
        let before = self.tables.volumes.len();
        self.add_disks(&name, id, &mut target)?;
        self.leave_out(target);
        if self.tables.volumes.len() == before {
            self.notes.push(format!("{skipped}: it has no disk"));
            return Ok(None);
        }
        if name != old_name {
            self.notes
                .push(format!("{place}: target {old_name} is now {name}"));
        }
        table.insert("name".into(), name);
        Ok(Some(table))
    }

    /// Names all that is left in the block.
    fn leave_out(&mut self, block: Block) {
        for directive in block.directives {
            let name = directive.name.as_str();
            let is_iscsi_key = name.starts_with(char::is_uppercase);
            self.notes.push(directive.refused(match name {
                _ if TOOL_SETTINGS.contains(&name) => "it only concerns tgt-admin",
                _ if name.starts_with("iSNS") => "hotplate has no iSNS",
                _ if is_iscsi_key => "hotplate negotiates iSCSI parameters by itself",
                "block-size" => "tgt-admin ignores it outside a <backing-store> block",
                _ => "hotplate has no such setting",
            }));
        }
        for ((kind, name), Block { place, .. }) in block.blocks {
            self.notes.push(format!(
                "{place}: <{kind} {name}> is not carried over: tgt has no such block here"
            ));
        }
    }

    fn listen(&mut self) {
        let Tables {
            server,
            cache,
            targets,
            ..
        } = &mut self.tables;
        server.insert("iscsi".into(), PORTALS.into());
        server.insert("nbd".into(), "off".into());
        cache.insert("flash".into(), "none".into());
        // A table with only a name restricts nothing.
        for open in targets.extract_if(.., |table| table.len() == 1) {
            server.insert("allow_anyone".into(), "true".into());
            self.notes.push(format!(
                "anyone may use {}, as with tgt, so allow_anyone is set; restrict it if you can",
                open["name"]
            ));
        }
    }
}
