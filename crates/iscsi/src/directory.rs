//! The targets of one configuration, and who may try to log in to them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use hotplate_export::shown;
use hotplate_net::printable;
use hotplate_scsi::TargetDevice;

use crate::Access;
use crate::login::{Identity, Refusal, Status};

pub(crate) struct Target {
    pub access: Access,
    pub device: Arc<TargetDevice>,
}

/// One state of the configuration.
#[derive(Default)]
pub(crate) struct Directory {
    /// By name, in lower case.
    pub targets: BTreeMap<String, Target>,
    pub portals: Vec<SocketAddr>,
    pub discovery: Access,
    pub name_prefix: String,
}

impl Directory {
    /// tgt allows a target a bare name, such as `backup`, which hosts go on using.
    pub fn full_name(&self, name: String) -> String {
        let full = format!("{}{}", self.name_prefix, name.replace('_', "-"));
        if !self.targets.contains_key(&name) && self.targets.contains_key(&full) {
            full
        } else {
            name
        }
    }

    /// The rules for this login, if its name and address may try at all.
    pub fn admit(&self, identity: &Identity, peer: IpAddr) -> Result<&Access, Refusal> {
        let (name, access) = match &identity.target {
            None => ("discovery", &self.discovery),
            Some(name) => match self.targets.get(name) {
                Some(target) => (&**name, &target.access),
                None => {
                    return Err(Status::NotFound.because(format!(
                        "there is no target {}; `hotplate status` lists them",
                        printable(name)
                    )));
                }
            },
        };
        if !access.allows(&identity.initiator, peer) {
            let reason = format!(
                "{} is not on the allow-list of {name}",
                shown(&identity.initiator)
            );
            return Err(Status::AuthorizationFailure.because(reason));
        }
        Ok(access)
    }
}
