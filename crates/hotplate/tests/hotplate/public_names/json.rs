//! The fields of all that prints JSON, with their types.

use serde_json::Value;

use super::*;
use crate::mirror::mirror_on;
use crate::support::initiator::{Initiator, RELEASE_6, RESERVE_6};
use crate::support::remote_disk::RemoteDisk;

fn add_fields(path: &str, value: &Value, found: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Object(fields) => {
            let add = |(name, value)| add_fields(&format!("{path}.{name}"), value, found);
            return fields.iter().for_each(add);
        }
        Value::Array(items) => {
            items
                .iter()
                .for_each(|item| add_fields(&format!("{path}[]"), item, found));
            "list"
        }
        // Each field has its type in some state that the test reaches.
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "text",
    };
    found.insert(format!("{path} {kind}"));
}

/// Also of a command that fails after it has printed.
fn add_printed(site: &Site, name: &str, command: &str, found: &mut BTreeSet<String>) {
    let (_, printed) = site.attempt(&format!("hotplate {command} --json --log-level off"), "");
    let mut values = serde_json::Deserializer::from_str(&printed).into_iter();
    add_fields(name, &values.next().unwrap().expect(&printed), found);
}

/// What only shows once devices have failed.
fn add_fields_of_a_bad_day(found: &mut BTreeSet<String>) {
    let (site, data) = (Site::new(), noise(1, MIB));
    let [flash, origin] = [16, 32].map(|size| RemoteDisk::new(size * MIB));
    let flags = format!("--origin {} --flash {} {LAZY}", origin.url(), flash.url());
    let server = site.serve(&flags);
    server.connect("disk0").put(&data);
    server.stop();
    let image = flash.media.peek(0, 16 * MIB as usize);
    let last_block = &data[data.len() - 4096..];
    let page = image
        .chunks(4096)
        .position(|page| page == last_block)
        .unwrap();
    flash.media.flip_bit(page as u64 * 4096, 0);
    flash.media.flip_bit(100, 0);
    add_printed(&site, "check-flash", "check", found);

    let server = site.serve(&flags);
    flash.media.set_dead(true);
    let mut client = server.connect("disk0");
    client.write(16 * MIB, &[1; 4096], true).unwrap();
    origin.media.set_dead(true);
    client.read(20 * MIB, 4096).unwrap_err();
    add_printed(&site, "status", "status", found);
    add_printed(&site, "volume-lost", "volume lost disk0", found);
    server.kill();
    flash.media.set_dead(false);
    add_printed(&site, "check-flash", "check", found);
}

fn volume(name: &str) -> String {
    format!("[[volume]]\nname = '{name}'\norigin = '{name}.img'\n")
}

#[test]
fn fields() {
    let (site, mut found) = (certified_site(), BTreeSet::new());
    let mut add = |name: &str, command: &str| add_printed(&site, name, command, &mut found);
    site.run("truncate -s 8M served.img absent.img failed.img");
    site.serve("--origin awaiting.img --origin-size 8M --flash old.img --flash-size 16M")
        .kill();
    site.configure(&["served", "absent", "failed"].map(volume).concat());
    site.serve("--config hotplate.toml").stop();
    add("check-flash", "check --flash flash.img");

    site.run("rm failed.img");
    let target = "[[target]]\nname = 'served'\nallow_addresses = '127.0.0.1'\n";
    site.configure(&format!(
        "threads = 2\n{target}{}",
        ["served", "failed"].map(volume).concat()
    ));
    add("check-config", "check --config hotplate.toml");
    site.run("truncate -s 32M copy.img");
    let standby = start_standby(&site, "copy.img", "--metrics 127.0.0.1:0");
    let mirror = mirror_on(&standby);
    let server = site.serve(&format!(
        "--config hotplate.toml --metrics 127.0.0.1:0 {mirror}"
    ));
    let mut initiator = Initiator::log_in(&server.address("iSCSI"), "served");
    initiator.command(RESERVE_6);
    add("status", "status");
    initiator.command(RELEASE_6);
    initiator.register_durably(1);
    initiator.reserve_persistently(1);
    add("status", "status");
    add("standby-status", "status --state-dir standby");
    add("volume-show", "volume show served");
    add("flash-list", "flash list");
    standby.stop();
    wait_until("the mirror is missed", || {
        site.status()["mirror"]["state"] == "lost"
    });
    add("status", "status");

    site.write(
        "trace",
        "fio version 2 iolog\nd add\nd open\nd write 0 4096\nd read 0 8192\n",
    );
    add("sim", "sim trace --dram 4M --flash-size 16M");
    add_fields_of_a_bad_day(&mut found);
    assert_pinned(include_str!("json.txt"), &found);
}
