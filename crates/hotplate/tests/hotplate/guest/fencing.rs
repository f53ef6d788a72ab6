//! Fencing with the commands that `fence_scsi` runs by default, which do not ask for APTPL.

use super::machine::{Guest, LINUX_6_12};
use super::port::ReservedPort;
use crate::support::{SMALL, Server, Site, assert_has};

/// Write Exclusive, Registrants Only.
const TYPE: &str = "--prout-type 5";

/// A member of a cluster: an initiator with a name and a key of its own.
struct Node<'a> {
    guest: &'a Guest,
    device: String,
    key: u8,
}

impl<'a> Node<'a> {
    fn join(guest: &'a Guest, portal: &ReservedPort, key: u8) -> Self {
        let portal = portal.seen_from_network(0);
        guest.run(&format!("add_initiator node{key}"));
        let device = guest.run(&format!("log_in disk0 {portal} node{key}"));
        let node = Self { guest, device, key };
        node.persist(&format!("--out --register-ignore --param-sark {key}"));
        node
    }

    fn persist(&self, action: &str) -> String {
        let device = &self.device;
        // The first command takes away a unit attention, if there is one.
        self.guest.run(&format!(
            "sg_turs {device} >/dev/null 2>&1 || true; sg_persist --no-inquiry {action} {device}"
        ))
    }

    fn reserve(&self) {
        self.persist(&format!("--out --reserve {TYPE} --param-rk {}", self.key));
    }

    fn fence(&self, victim: &Node) {
        self.persist(&format!(
            "--out --preempt-abort {TYPE} --param-rk {} --param-sark {}",
            self.key, victim.key
        ));
    }

    /// Returns what `dd` complains of.
    fn try_to_write(&self, text: &str) -> String {
        self.guest.run(&format!(
            "echo {text} | dd of={} bs=4k conv=sync oflag=direct status=none || true",
            self.device
        ))
    }

    fn read(&self) -> String {
        self.guest.run(&format!(
            "dd if={} bs=4k count=1 iflag=direct status=none | tr -d '\\0'",
            self.device
        ))
    }
}

#[track_caller]
fn assert_only_survivor_writes(survivor: &Node, victim: &Node, text: &str) {
    assert_eq!(survivor.try_to_write(text), "");
    // EBADE, which is how Linux reports RESERVATION CONFLICT.
    assert_has(&victim.try_to_write("fenced"), "Invalid exchange");
    assert_eq!(survivor.read(), text);
    let keys = survivor.persist("--in --read-keys");
    assert_has(&keys, "1 registered reservation key");
}

#[test]
fn a_node_that_sg_persist_has_fenced_stays_fenced_when_the_server_starts_again() {
    let (site, portal) = (Site::new(), ReservedPort::new());
    let serve = || site.serve(&format!("{SMALL} --iscsi {}", portal.address));
    let mut server = serve();
    let guest = Guest::boot(LINUX_6_12, "");
    let [survivor, victim] = [1, 2].map(|key| Node::join(&guest, &portal, key));
    survivor.reserve();
    assert_eq!(victim.try_to_write("member"), "");
    survivor.fence(&victim);
    assert_only_survivor_writes(&survivor, &victim, "fence");

    // The crash comes first, since a clean stop could store what had not been.
    let stop: fn(Server) = |server| drop(server.stop());
    for (how, end) in [("crash", Server::kill as fn(Server)), ("stop", stop)] {
        end(server);
        server = serve();
        assert_only_survivor_writes(&survivor, &victim, how);
    }

    victim.persist("--out --register-ignore --param-sark 2");
    assert_eq!(victim.try_to_write("unfenced"), "");
}
