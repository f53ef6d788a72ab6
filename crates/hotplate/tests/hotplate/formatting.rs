//! A format that is cut short.

use hotplate_device::{Effect, Fault, Operation};
use serde_json::Value;

use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

#[test]
fn an_interrupted_format_leaves_the_old_cache_whole_or_nothing_of_it() {
    let (site, flash) = (Site::new(), RemoteDisk::new(16 * MIB));
    let (url, old) = (flash.url(), noise(1, 2 * MIB));
    let flags = format!("--origin origin.img --origin-size 32M --flash {url} {LAZY}");
    let server = site.serve(&flags);
    server.connect("disk0").put(&old);
    server.kill();
    let image = flash.media.peek(0, 16 * MIB as usize);
    let cache = || {
        let check = site.run(&format!(
            "hotplate check --flash {url} --json --log-level off --state-dir none"
        ));
        serde_json::from_str::<Value>(&check).unwrap()["caches"][0].take()
    };
    let before = cache();
    assert_eq!(before["volumes"][0]["dirty_bytes"], 2 * MIB);

    let (mut kept, mut emptied) = (0, 0);
    for spared in 0.. {
        flash.media.poke(0, &image);
        let fault = Fault::new(&[Operation::Write, Operation::Flush], Effect::Error);
        flash.media.inject(fault.after(spared));
        let (status, _) = site.attempt(&format!("hotplate format --force --flash {url}"), "");
        if status == 0 {
            break;
        }
        flash.media.clear_faults();
        flash.media.power_cut(spared);
        let after = cache();
        if after["cache_id"] == before["cache_id"] {
            assert_eq!(after["volumes"], before["volumes"]);
            kept += 1;
            continue;
        }
        emptied += 1;
        assert_eq!(after["volumes"], serde_json::json!([]));
        // The old records are still there, and a replay of the new log runs into them.
        let origin = format!("--origin new-{spared}.img --origin-size 32M --state-dir {spared}");
        let flags = format!("{origin} --flash {url} {LAZY}");
        let (server, mut expected) = (site.serve(&flags), noise(2, 4096));
        server.connect("disk0").put(&expected);
        server.kill();
        expected.resize(old.len(), 0);
        site.serve(&flags)
            .connect("disk0")
            .assert_starts_with(&expected);
    }
    assert!(kept > 0 && emptied > 0, "{kept} kept, {emptied} emptied");
}
