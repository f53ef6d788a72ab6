//! `multipathd` over two networks, with the configuration that the package has for hosts.

use std::time::Duration;

use super::file_system::FileSystem;
use super::machine::{Guest, LINUX_6_12};
use super::port::ReservedPort;
use crate::support::{SMALL, Site, assert_has};

/// A network of the guest, and the disk that it leads to.
struct Path<'a> {
    guest: &'a Guest,
    network: usize,
    device: String,
}

impl<'a> Path<'a> {
    fn log_in(guest: &'a Guest, network: usize, portal: &ReservedPort) -> Self {
        let portal = portal.seen_from_network(network);
        Self {
            guest,
            network,
            device: guest.run(&format!("log_in disk0 {portal}")),
        }
    }

    /// As when a cable is pulled, neither end of the connection is told.
    fn cut(&self) {
        let network = self.network;
        self.guest.run(&format!("ip link set eth{network} down"));
        self.wait_until("failed");
    }

    fn restore(&self) {
        let network = self.network;
        self.guest.run(&format!("ip link set eth{network} up"));
        self.wait_until("active");
    }

    fn wait_until(&self, state: &str) {
        self.guest.run(&format!(
            "until multipathd show paths raw format '/dev/%d %t' | grep -x '{} {state}'; \
             do sleep 1; done",
            self.device
        ));
    }
}

#[test]
fn multipathd_keeps_files_intact_without_either_path_and_without_both() {
    let site = Site::new();
    let portals = [ReservedPort::new(), ReservedPort::new()];
    let flags = format!(
        "{SMALL} --iscsi {},{}",
        portals[0].address, portals[1].address
    );
    let server = site.serve(&flags);
    let guest = Guest::boot(LINUX_6_12, "");
    guest.run("mkdir -p /etc/multipath/conf.d; cp /multipath.conf /etc/multipath/conf.d/");
    guest.run("systemd-udevd --daemon --resolve-names=never >/dev/console 2>&1");
    guest.run("multipathd -d >/dev/console 2>&1 &");
    let [first, second] = [0, 1].map(|network| Path::log_in(&guest, network, &portals[network]));
    guest.run("udevadm settle");
    guest.run("until multipathd show daemon | grep -E 'idle|running'; do sleep 1; done");
    guest.run(&format!("multipath {}", first.device));
    first.wait_until("active");
    second.wait_until("active");
    let topology = guest.run("multipath -ll");
    assert_has(&topology, "HOTPLATE,Cached disk");
    assert_eq!(topology.matches("policy=").count(), 1, "{topology}");

    let mut files = FileSystem::make(&guest, "multipath", "/dev/dm-0");
    files.keep_writing();
    first.cut();
    files.keep_writing();
    first.restore();
    second.cut();
    files.keep_writing();

    // With its defaults, multipathd would fail requests from here on.
    first.cut();
    let held = files.write_and_sync("held", 64);
    guest.carry_on_for(Duration::from_secs(10));
    held.assert_unfinished();
    server.kill();
    let _server = site.serve(&flags);
    second.restore();
    held.finish();
    files.keep_writing();
    files.unmount_and_check();
}
