//! The targets and the sessions, as all workers share them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use hotplate_export::shown;
use hotplate_net::CancellationToken;
use hotplate_scsi::{Nexus, TargetDevice};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::directory::{Directory, Target};
use crate::login::{Established, Identity, Refusal, Status};
use crate::{Config, ConfigError, Limits};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionStatus {
    pub id: u64,
    /// With all but letters, digits and plain punctuation escaped.
    pub initiator: String,
    pub isid: String,
    /// `None` for a discovery session.
    pub target: Option<String>,
    pub address: SocketAddr,
    pub header_digest: bool,
    pub data_digest: bool,
}

struct Record {
    identity: Identity,
    status: SessionStatus,
    tsih: u16,
    close: CancellationToken,
    ended: CancellationToken,
    namesakes: Arc<AtomicU32>,
}

#[derive(Default)]
struct State {
    directory: Arc<Directory>,
    sessions: BTreeMap<u64, Record>,
    last_id: u64,
}

#[derive(Clone)]
pub struct Server {
    pub(crate) limits: Limits,
    state: Arc<Mutex<State>>,
}

impl Server {
    /// A server with no targets yet.
    pub fn new(limits: Limits) -> Self {
        let state = Arc::default();
        Self { limits, state }
    }

    /// Replaces the whole configuration. A session stays, and is told of changed LUNs, unless its
    /// target is gone or its name or address is no longer allowed.
    pub fn configure(&self, config: Config) -> Result<(), ConfigError> {
        config.check()?;
        let mut state = self.state.lock();
        let targets = config.targets.into_iter().map(|target| {
            let (name, access) = (target.name.to_lowercase(), target.access);
            let known = state.directory.targets.get(&name);
            let device = known.map(|known| known.device.clone()).unwrap_or_default();
            device.set_units(target.luns, target.late_luns);
            (name, Target { access, device })
        });
        state.directory = Arc::new(Directory {
            targets: targets.collect(),
            portals: config.portals,
            discovery: config.discovery,
            name_prefix: config.name_prefix,
        });
        for record in state.sessions.values() {
            if state
                .directory
                .admit(&record.identity, record.status.address.ip())
                .is_err()
            {
                record.close.cancel();
            }
        }
        Ok(())
    }

    pub fn sessions(&self) -> Vec<SessionStatus> {
        let state = self.state.lock();
        state
            .sessions
            .values()
            .map(|record| record.status.clone())
            .collect()
    }

    fn close_where(&self, matches: impl Fn(&Record) -> bool) {
        let state = self.state.lock();
        state
            .sessions
            .values()
            .filter(|record| matches(record))
            .for_each(|record| record.close.cancel());
    }

    pub(crate) fn directory(&self) -> Arc<Directory> {
        self.state.lock().directory.clone()
    }

    /// Lists a new session, and closes the ones that it reinstates (RFC 7143 6.3.5).
    pub(crate) fn register(
        &self,
        login: &Established,
        peer: SocketAddr,
    ) -> Result<Membership, Refusal> {
        let identity = &login.identity;
        let mut state = self.state.lock();
        if state.directory.admit(identity, peer.ip())?
            != login.directory.admit(identity, peer.ip())?
        {
            return Err(Status::ServiceUnavailable.because("the access rules changed meanwhile"));
        }
        state.last_id += 1;
        let id = state.last_id;
        let is_free =
            |tsih: &u16| *tsih != 0 && state.sessions.values().all(|record| record.tsih != *tsih);
        let tsih = (0..=u16::MAX)
            .map(|step| step.wrapping_add(id as u16))
            .find(is_free);
        let tsih =
            tsih.ok_or_else(|| Status::OutOfResources.because("there are too many sessions"))?;

        let target = identity
            .target
            .as_ref()
            .and_then(|name| state.directory.targets.get(name));
        if target.is_some_and(|target| target.device.is_late()) {
            return Err(
                Status::ServiceUnavailable.because("none of its target's volumes is served yet")
            );
        }
        for Record {
            identity: other,
            namesakes,
            ..
        } in state.sessions.values()
        {
            if (&other.initiator, &other.target) == (&identity.initiator, &identity.target) {
                namesakes.fetch_add(1, Ordering::Release);
            }
        }
        let same = |record: &&Record| target.is_some() && record.identity == *identity;
        let reinstated = state
            .sessions
            .values()
            .filter(same)
            .inspect(|old| old.close.cancel());
        let membership = Membership {
            server: self.clone(),
            id,
            tsih,
            identity: identity.clone(),
            close: CancellationToken::new(),
            namesakes: Arc::default(),
            device: target.map(|target| target.device.clone()),
            predecessors: reinstated.map(|old| old.ended.clone()).collect(),
        };
        let record = Record {
            identity: identity.clone(),
            status: SessionStatus {
                id,
                initiator: shown(&identity.initiator),
                isid: hex::encode(identity.isid),
                target: identity.target.clone(),
                address: peer,
                header_digest: login.parameters.digests.header,
                data_digest: login.parameters.digests.data,
            },
            tsih,
            close: membership.close.clone(),
            ended: CancellationToken::new(),
            namesakes: membership.namesakes.clone(),
        };
        state.sessions.insert(id, record);
        Ok(membership)
    }
}

/// A session's place in the server. It must outlive the session's nexus and tasks: a session that
/// reinstates this one takes its end as proof that they are gone.
pub(crate) struct Membership {
    pub server: Server,
    pub tsih: u16,
    pub identity: Identity,
    /// Cancelled when the connection is to be dropped.
    pub close: CancellationToken,
    /// Counts the later logins of the same initiator to the same target.
    pub namesakes: Arc<AtomicU32>,
    id: u64,
    device: Option<Arc<TargetDevice>>,
    predecessors: Vec<CancellationToken>,
}

impl Membership {
    /// Opens the nexus, once no earlier session between the same ports can start another write.
    /// A discovery session has none.
    pub async fn open_nexus(&self, peer: SocketAddr) -> Result<Option<Nexus>, Refusal> {
        let Some((device, ports)) = self.device.clone().zip(self.identity.ports()) else {
            return Ok(None);
        };
        let settled = async {
            for predecessor in &self.predecessors {
                predecessor.cancelled().await;
            }
            device.give_up_writes_of(&ports);
        };
        let bounded = tokio::time::timeout(self.server.limits.abort_timeout, settled);
        if self.close.run_until_cancelled(bounded).await != Some(Ok(())) {
            return Err(Status::ServiceUnavailable.because("its last session has not ended yet"));
        }
        let label = format!("iscsi {} {peer}", shown(&self.identity.initiator));
        let mut nexus = Nexus::new(device, ports, label);
        nexus.retries_only_busy = self.identity.has_random_isid();
        Ok(Some(nexus))
    }

    /// For TARGET COLD RESET.
    pub fn close_other_sessions_of_target(&self) {
        let target = &self.identity.target;
        self.server
            .close_where(|record| record.identity.target == *target && record.status.id != self.id);
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        if let Some(record) = self.server.state.lock().sessions.remove(&self.id) {
            record.ended.cancel();
        }
    }
}
