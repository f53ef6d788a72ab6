//! What systemd is told. `scripts/test-package` runs the real one.

use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use hotplate_device::{Effect, Fault, Operation};
use rustix::process::Signal;

use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

const EXTENSION: &str = "EXTEND_TIMEOUT_USEC=300000000";
/// On a flash of 16 MiB.
const CHECKPOINTS: Range<u64> = MIB / 4..MIB;

struct Manager {
    socket: UnixDatagram,
    name: String,
}

impl Manager {
    fn new() -> Self {
        let name = format!("hotplate-test-{:x}", fastrand::u64(..));
        let address = SocketAddr::from_abstract_name(&name).unwrap();
        let socket = UnixDatagram::bind_addr(&address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket, name }
    }

    fn start(&self, site: &Site, flags: &str) -> Process {
        let name = &self.name;
        site.start(&format!("env NOTIFY_SOCKET=@{name} hotplate serve {flags}"))
    }

    /// All the messages up to the first with `part`.
    fn until(&self, part: &str) -> String {
        let (mut heard, mut buffer) = (String::new(), [0; 1024]);
        while !heard.contains(part) {
            let len = self.socket.recv(&mut buffer).expect(part);
            heard.push_str(str::from_utf8(&buffer[..len]).unwrap());
        }
        heard
    }
}

#[test]
fn a_slow_load_reports_its_progress_and_is_ready_only_afterwards() {
    let (site, flash, manager) = (Site::new(), RemoteDisk::new(16 * MIB), Manager::new());
    let flags = format!(
        "--origin origin.img --origin-size 32M --flash {}",
        flash.url()
    );
    let (server, data) = (site.serve(&format!("{flags} {LAZY}")), noise(1, MIB));
    server.connect("disk0").put(&data);
    server.stop();

    // On a busy machine the load may only begin when the flash is let go.
    for seconds in [3, 10, 60] {
        let hold = Fault::new(&[Operation::Read], Effect::Hold);
        flash.media.inject(hold.within(CHECKPOINTS));
        let process = manager.start(&site, &flags);
        std::thread::sleep(Duration::from_secs(seconds));
        flash.media.clear_faults();
        let heard = manager.until("READY=1");
        let server = process.until_ready();
        server.connect("disk0").assert_starts_with(&data);
        if heard.contains(EXTENSION) {
            assert_has(&heard, "STATUS=Loading the cache: ");
            assert_has(&server.log(), "loading the cache: ");
            return;
        }
    }
    panic!("no progress was reported");
}

#[test]
fn a_slow_stop_asks_for_more_time() {
    let (site, origin, manager) = (Site::new(), RemoteDisk::new(16 * MIB), Manager::new());
    let flags = format!("--origin {} --flash none --write-cache on", origin.url());
    let server = manager.start(&site, &flags).until_ready();
    let (mut client, data) = (server.connect("disk0"), noise(1, 4096));
    client.put(&data);
    origin
        .media
        .inject(Fault::new(&[Operation::Write], Effect::Hold));
    client.write(MIB, &data, false).unwrap();
    assert!(!manager.until("READY=1").contains(EXTENSION));

    server.signal(Signal::TERM);
    assert_has(&manager.until(EXTENSION), "STOPPING=1");
    origin.media.clear_faults();
    wait_until("it has stopped", || server.log().contains("Stopped."));
    assert!(origin.media.peek(MIB, data.len()) == data);
}
