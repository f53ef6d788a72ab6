//! tgt's allow-lists and CHAP accounts. Where hotplate cannot say the same, it lets fewer in.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use hotplate_iscsi::{Credential, is_initiator_name};
use hotplate_net::AllowList;
use hotplate_server::config::Settings;

use super::Import;
use super::syntax::{Block, Directive};

/// tgt-admin passes a secret through a shell, unquoted.
const SHELL_CHARACTERS: [char; 11] = ['$', '`', '\\', '"', '\'', ';', '&', '|', '<', '>', '('];

/// The keys of a `[[target]]`. Fails if a list has nobody left, which would read as anybody.
pub fn allow_lists(target: &mut Block, notes: &mut Vec<String>) -> Result<Settings> {
    let mut addresses = target.take("initiator-address");
    if addresses.iter().any(|address| address.value == "ALL") {
        addresses.clear();
    }
    let names = target.take("initiator-name");
    let mut table = Settings::new();
    let mut list = |key: &str, entries: &[Directive], is_valid: fn(&str) -> bool, expected| {
        let (valid, invalid): (Vec<_>, Vec<_>) = entries.iter().partition(|e| is_valid(&e.value));
        let refuse = |e: &&Directive| e.refused(format_args!("{:?} is not {expected}", e.value));
        notes.extend(invalid.iter().map(refuse));
        if !entries.is_empty() {
            ensure!(!valid.is_empty(), "nobody could log in to it");
            let values: Vec<&str> = valid.iter().map(|entry| &*entry.value).collect();
            table.insert(key.to_owned(), values.join(","));
        }
        Ok(())
    };
    let is_network = |text: &str| AllowList::parse([text]).is_ok();
    list("allow_addresses", &addresses, is_network, "an IP address")?;
    // A comma would make two names of it.
    let is_name =
        |text: &str| is_initiator_name(text) && !text.contains(',') && !text.trim().is_empty();
    list("allow_initiators", &names, is_name, "an iSCSI name")?;
    if let Some(Directive { place, .. }) = names.first() {
        let difference = match addresses.is_empty() {
            true => "tgt let any name in, for lack of an `initiator-address`",
            false => "an initiator now needs a listed name and a listed address; tgt took either",
        };
        notes.push(format!(
            "{place}: `initiator-name` is stricter now: {difference}"
        ));
    }
    Ok(table)
}

/// Who must prove what, by the directives that name the users.
#[derive(Default)]
pub struct Login {
    incoming: Vec<Directive>,
    outgoing: Option<Directive>,
}

struct Account {
    secret: String,
    file: PathBuf,
}

/// tgt has one secret for each user name: the first that it meets.
pub struct Accounts<'a> {
    folder: &'a Path,
    by_user: BTreeMap<String, Account>,
}

impl<'a> Accounts<'a> {
    pub fn new(folder: &'a Path) -> Self {
        let by_user = BTreeMap::new();
        Self { folder, by_user }
    }

    pub fn of_discovery(&mut self, top: &mut Block, notes: &mut Vec<String>) -> Result<Login> {
        let names = ["incomingdiscoveryuser", "outgoingdiscoveryuser"];
        self.login(names.map(|name| top.take(name)), notes)
    }

    pub fn of_target(&mut self, target: &mut Block, notes: &mut Vec<String>) -> Result<Login> {
        let names = ["incominguser", "outgoinguser"];
        self.login(names.map(|name| target.take(name)), notes)
    }

    fn login(&mut self, users: [Vec<Directive>; 2], notes: &mut Vec<String>) -> Result<Login> {
        let [incoming, outgoing] = users;
        let mut login = Login::default();
        for directive in incoming {
            let user = self.register(directive, notes)?;
            if !login.incoming.iter().any(|other| other.value == user.value) {
                login.incoming.push(user);
            }
        }
        let mut outgoing = outgoing.into_iter();
        if let Some(first) = outgoing.next() {
            login.outgoing = Some(self.register(first, notes)?);
        }
        notes.extend(outgoing.map(|extra| extra.refused("tgt only uses the first")));
        Ok(login)
    }

    /// Returns the directive with only the user as its value.
    fn register(&mut self, mut directive: Directive, notes: &mut Vec<String>) -> Result<Directive> {
        let Directive { place, name, value } = &directive;
        let [user, secret, ref more @ ..] = value.split_whitespace().collect::<Vec<_>>()[..] else {
            bail!("{place}: `{name}` needs a user and a secret");
        };
        ensure!(
            !user.contains(','),
            "{place}: a CHAP user's name cannot have a comma; rename the user"
        );
        let mut remark = |what: &str| notes.push(format!("{place}: the secret of {user} {what}"));
        if let Some(account) = self.by_user.get(user) {
            if account.secret != secret {
                remark("is not carried over: tgt keeps the first that the user was given");
            }
        } else {
            if !more.is_empty() {
                remark("ends at its first space, as with tgt");
            }
            if secret.contains(SHELL_CHARACTERS) {
                remark("is taken as written, but tgt-admin's shell may have changed it");
            }
            let (secret, file) = (secret.to_owned(), self.free_file(user));
            self.by_user.insert(user.into(), Account { secret, file });
        }
        directive.value = user.to_owned();
        Ok(directive)
    }

    fn free_file(&self, user: &str) -> PathBuf {
        let mut stem: String = user.chars().take(200).collect();
        stem = stem.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        loop {
            let file = self.folder.join(format!("{stem}.secret"));
            if !self.by_user.values().any(|account| account.file == file) {
                return file;
            }
            stem.push('_');
        }
    }

    /// Adds the targets' tables with their users, and those of discovery.
    pub fn guard(
        &self,
        import: &mut Import,
        mut discovery: Login,
        targets: Vec<(Settings, Login)>,
    ) {
        if targets.iter().any(|(_, login)| login.incoming.is_empty()) {
            let why = "it would also guard each target that has no `incominguser`";
            let users = discovery.incoming.drain(..);
            import.notes.extend(users.map(|user| user.refused(why)));
        }
        let logins = targets.iter().map(|(_, login)| login).chain([&discovery]);
        let users = logins.flat_map(|login| &login.incoming);
        let incoming_secrets = users
            .map(|user| &self.by_user[&user.value].secret)
            .collect();
        import.tables.server = self.keys(import, &discovery, &incoming_secrets);
        for (mut table, login) in targets {
            table.extend(self.keys(import, &login, &incoming_secrets));
            import.tables.targets.push(table);
        }
    }

    fn keys(&self, import: &mut Import, login: &Login, incoming: &BTreeSet<&String>) -> Settings {
        let outgoing = login.outgoing.iter().filter(|user| {
            let why = if login.incoming.is_empty() {
                "mutual CHAP needs an incoming user too"
            } else if incoming.contains(&self.by_user[&user.value].secret) {
                "an initiator has the same secret, which would let anyone log in"
            } else {
                return true;
            };
            import.notes.push(user.refused(why));
            false
        });
        let outgoing: Vec<Directive> = outgoing.cloned().collect();
        let mut keys = Settings::new();
        for (prefix, users) in [("chap", &login.incoming), ("mutual_chap", &outgoing)] {
            if !users.is_empty() {
                let names: Vec<&str> = users.iter().map(|user| &*user.value).collect();
                let files: Vec<String> = users.iter().map(|u| self.file_of(import, u)).collect();
                keys.insert(format!("{prefix}_user"), names.join(","));
                keys.insert(format!("{prefix}_secret_file"), files.join(","));
            }
        }
        keys
    }

    /// A secret that hotplate refuses leaves its file missing, so that nothing is served without.
    fn file_of(&self, import: &mut Import, user: &Directive) -> String {
        let Account { secret, file } = &self.by_user[&user.value];
        match Credential::new(&user.value, secret) {
            Ok(_) => _ = import.secrets.insert(file.clone(), secret.clone()),
            Err(why) => import.notes.push(format!(
                "{}: the secret of {} is not carried over: {why}. Write a new one to {}, and give \
                 it to the initiators",
                user.place,
                user.value,
                file.display()
            )),
        }
        file.display().to_string()
    }
}
