//! Debian 12's own kernel, with what is off by default: CHAP, digests, a write cache and `fstrim`.

use super::file_system::FileSystem;
use super::machine::{Guest, LINUX_6_1};
use super::port::ReservedPort;
use crate::support::{Site, assert_has};

const DEVICES: &str =
    "--origin origin.img --origin-size 128M --flash flash.img --flash-size 16M --dram 4M";
const CHAP: &str = "--chap-user host --chap-secret-file host \
    --mutual-chap-user array --mutual-chap-secret-file array";

fn ask_for_chap_and_digests(guest: &Guest) {
    let mut settings = vec![
        "node.session.auth.chap_algs = SHA256".to_owned(),
        "node.conn[0].iscsi.HeaderDigest = CRC32C".to_owned(),
        "node.conn[0].iscsi.DataDigest = CRC32C".to_owned(),
    ];
    for scope in ["node.session", "discovery.sendtargets"] {
        settings.extend([
            format!("{scope}.auth.authmethod = CHAP"),
            format!("{scope}.auth.username = host"),
            format!("{scope}.auth.password = the-hosts-secret"),
            format!("{scope}.auth.username_in = array"),
            format!("{scope}.auth.password_in = the-array-secret"),
        ]);
    }
    guest.run(&format!(
        "printf '%s\\n' '{}' >>/etc/iscsi/iscsid.conf",
        settings.join("' '")
    ));
}

#[test]
fn linux_logs_in_with_mutual_chap_and_digests_keeps_what_it_flushed_and_trims() {
    let (site, port) = (Site::new(), ReservedPort::new());
    site.write("host", "the-hosts-secret");
    site.write("array", "the-array-secret");
    let flags = format!("{DEVICES} {CHAP} --iscsi {}", port.address);
    let server = site.serve(&format!("{flags} --write-cache on"));
    let guest = Guest::boot(LINUX_6_1, "");
    ask_for_chap_and_digests(&guest);

    let portal = port.seen_from_network(0);
    let targets = guest.run(&format!(
        "iscsiadm -m discovery -t sendtargets -p {portal} -o nonpersistent"
    ));
    assert_has(&targets, "iqn.2026-12.io.hotplate:disk0");
    let device = guest.run(&format!("log_in disk0 {portal}"));
    let session = &site.status()["iscsi_sessions"][0];
    assert_eq!(
        [&session["header_digest"], &session["data_digest"]],
        [true; 2]
    );

    // With the write cache on, what is flushed must survive.
    let mut files = FileSystem::make(&guest, "disk0", &device);
    files.write_and_sync("large", 24 << 10).finish();
    files.keep_writing();
    guest.run("fsfreeze --freeze /mnt/disk0");
    server.kill();
    let server = site.serve(&flags);
    guest.run("fsfreeze --unfreeze /mnt/disk0");

    // By default so must everything, in the middle of writing.
    files.keep_writing();
    server.kill();
    let server = site.serve(&flags);
    files.keep_writing();
    files.stop_writing();

    guest
        .run("cd /mnt/disk0; yes 'to be trimmed' | head -c 4000000 >doomed; sync; rm doomed; sync");
    assert_has(&guest.run("fstrim -v /mnt/disk0"), "bytes trimmed");
    files.unmount_and_check();
    guest.run("iscsiadm -m node --logout");

    site.run("hotplate drain");
    server.stop();
    site.run("e2fsck -f -n origin.img");
    let origin = site.read("origin.img");
    let is_untrimmed = |sector: &[u8]| sector[..32].windows(7).any(|word| word == b"trimmed");
    assert!(!origin.chunks(512).any(is_untrimmed));
}
