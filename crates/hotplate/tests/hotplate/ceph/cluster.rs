//! The cluster of `scripts/ceph-cluster`.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Process, Site, wait_until};

const SCRIPT: &str = include_str!("../../../../../scripts/ceph-cluster");

pub struct Cluster {
    _script: Process,
    site: Site,
    port: u16,
}

impl Cluster {
    pub fn start() -> Self {
        let site = Site::new();
        let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
        let port = free.unwrap().port();
        site.write("script", SCRIPT);
        let script = site.start(&format!("bash script . {port}"));
        wait_until("Ceph is ready", || script.log().contains("\nready\n"));
        let cluster = Self {
            _script: script,
            site,
            port,
        };
        cluster.assert_on_loopback();
        cluster
    }

    pub fn conf(&self) -> String {
        self.site.path("ceph.conf").display().to_string()
    }

    /// For a user that has only the capabilities that the manual asks for.
    pub fn url(&self, image: &str) -> String {
        format!("rbd://{image}?conf={}&user=hotplate", self.conf())
    }

    /// The exit status of the `rbd` command, and its output.
    pub fn try_rbd(&self, line: &str) -> (i32, String) {
        self.site.attempt(&format!("rbd -c ceph.conf {line}"), "")
    }

    #[track_caller]
    pub fn rbd(&self, line: &str) -> String {
        self.site.run(&format!("rbd -c ceph.conf {line}"))
    }

    #[track_caller]
    pub fn rados(&self, line: &str) -> String {
        self.site.run(&format!("rados -c ceph.conf {line}"))
    }

    #[track_caller]
    pub fn ceph(&self, line: &str) -> String {
        self.site.run(&format!("ceph -c ceph.conf {line}"))
    }

    /// `url`, for a new user with these capabilities.
    pub fn with_user(&self, url: &str, user: &str, mon: &str, osd: &str) -> String {
        let keyring = self.site.path(&format!("{user}.keyring"));
        let creation = Command::new("ceph")
            .args(["-c", &self.conf(), "auth", "get-or-create"])
            .args([&format!("client.{user}"), "mon", mon, "osd", osd, "-o"])
            .arg(&keyring)
            .status();
        assert!(creation.unwrap().success());
        let login = format!("user={user}&keyring={}", keyring.display());
        url.replace("user=hotplate", &login)
    }

    /// Returns its URL.
    pub fn create(&self, image: &str, size: &str) -> String {
        self.rbd(&format!("create {image} --size {size}"));
        self.url(image)
    }

    pub fn export(&self, image: &str) -> Vec<u8> {
        let file = image.replace('/', ".");
        self.rbd(&format!("export {image} {file}"));
        let bytes = self.site.read(&file);
        fs::remove_file(self.site.path(&file)).unwrap();
        bytes
    }

    /// The script starts a new one if it ends.
    pub fn signal_osd(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.osd_pid()).unwrap(), signal).unwrap();
    }

    pub fn osd_pid(&self) -> i32 {
        let pid = String::from_utf8(self.site.read("osd.0.pid")).unwrap();
        pid.trim().parse().unwrap()
    }

    pub fn assert_on_loopback(&self) {
        let sockets = self.site.run("ss --tcp --udp --all --numeric --processes");
        let owner = |line: &str| Some(format!("pid={},", line.split(['=', ',']).nth(2)?));
        let monitor = format!(":{} ", self.port);
        let mut listeners = sockets.lines().filter(|line| line.contains("LISTEN"));
        let monitor = listeners
            .find(|line| line.contains(&monitor))
            .and_then(owner);
        for daemon in [monitor.unwrap(), format!("pid={},", self.osd_pid())] {
            let its: Vec<_> = sockets.lines().filter(|l| l.contains(&daemon)).collect();
            assert!(!its.is_empty(), "{daemon} has no socket:\n{sockets}");
            for socket in its {
                let fields: Vec<_> = socket.split_whitespace().collect();
                let (local, peer) = (fields[4], fields[5]);
                let is_loopback = |address: &str| address.starts_with("127.0.0.1:");
                assert!(is_loopback(local), "{socket}");
                assert!(is_loopback(peer) || peer.ends_with(":*"), "{socket}");
            }
        }
    }
}
