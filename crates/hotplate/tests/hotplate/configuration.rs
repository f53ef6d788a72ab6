//! The configuration file: reading it, and reloading it.

use rustix::process::Signal;

use crate::support::remote_disk::RemoteDisk;
use crate::support::*;

const CHECK: &str = "hotplate check --config hotplate.toml";
const CONFIG: &str = "--config hotplate.toml";

fn volume(name: &str, more: &str) -> String {
    format!("[[volume]]\nname = '{name}'\norigin = '{name}.img'\norigin_size = '8M'\n{more}\n")
}

#[test]
fn volumes_share_targets_and_have_their_own_settings() {
    let site = Site::new();
    let volumes = [
        volume("db", "priority = 8\ntarget = 'shared'\nsector_size = 4096"),
        volume(
            "logs",
            "mode = 'write-through'\ntarget = 'shared'\nlun = 5\nprotocols = ['iscsi']",
        ),
        volume(
            "Base_1",
            "read_only = true\npolicy = 'lru'\nwrite_cache = 'off'",
        ),
    ];
    site.configure(&format!(
        "default_export = 'db'\nstate_dir = 'state'\n{}",
        volumes.concat()
    ));
    site.run("mkdir etc");
    site.run("mv hotplate.toml etc");
    let config = "--config etc/hotplate.toml";
    assert_has(
        &site.run(&format!("hotplate check {config}")),
        "valid: 3 volumes",
    );
    assert!(!site.path("etc/state").exists() && !site.path("etc/db.img").exists());

    let server = site.serve(config);
    let listing = site.run(&format!("iscsi-ls -s iscsi://{}", server.address("iSCSI")));
    for part in ["hotplate:shared", "Lun:5", "hotplate:base-1"] {
        assert_has(&listing, part);
    }
    let exports = site.run(&format!(
        "nbdinfo --list --no-content {}",
        server.nbd_url("")
    ));
    assert!(
        exports.contains("\"Base_1\"") && !exports.contains("logs"),
        "{exports}"
    );
    server.connect("").put(b"the default export");
    server
        .connect("db")
        .assert_starts_with(b"the default export");
    assert!(server.connect("Base_1").write(0, &[1; 512], false).is_err());
    let status = site.run(&format!("hotplate status {config}"));
    assert_has(
        &status,
        "read-only, write-back, write cache off, policy lru, priority 4",
    );
    assert!(site.path("etc/state/admin.sock").exists() && site.path("etc/db.img").exists());
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let site = Site::new();
    site.configure(&format!("# größe\n{}", volume("db", "priority = 8")));
    let plain = site.run(&format!("{CHECK} --json"));
    let text = String::from_utf8(site.read("hotplate.toml")).unwrap();
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for saved in [
        text.clone().into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        site.write("hotplate.toml", saved);
        assert_eq!(site.run(&format!("{CHECK} --json")), plain);
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let site = Site::new();
    for (text, why) in [
        (
            volume("a", "priorty = 8"),
            "line 5: unknown key `priorty`; the nearest known key is `priority`",
        ),
        (
            volume("a", "write-cache = 'on'"),
            "the nearest known key is `write_cache`",
        ),
        (
            volume("a", "dram = '1G'"),
            "line 5: unknown key `dram` here; it belongs under [cache]",
        ),
        (
            volume("a", "priority = 9"),
            "line 5: priority: expected a whole number from 1 to 8",
        ),
        (
            volume("a", "prefetch = 'much'"),
            "line 5: prefetch: expected adaptive",
        ),
        (
            volume("a", "mode = ['a']"),
            "line 5: mode: expected one text",
        ),
        (volume("a", "mode = write-back"), "line 5: "),
        (
            volume("a", "priority\u{a0}= 8"),
            "typographic character U+00A0",
        ),
        (volume("a", "name = 'b'"), "line 5: duplicate key"),
        (
            "\n[[volume]]\nname = 'a'".into(),
            "line 2: volume a: it needs an `origin`",
        ),
        ("[volume]\nname = 'a'".into(), "line 1: expected [[volume]]"),
        (
            "[[volumes]]\nname = 'a'".into(),
            "the nearest known key is `volume`",
        ),
        (
            "iscis = 'off'".into(),
            "line 1: unknown key `iscis`; the nearest known key is `iscsi`",
        ),
        (volume("a", "").repeat(2), "two volumes are named a"),
        (volume("a", "") + &volume("b", "target = 'a'"), "both LUN 0"),
        (volume("flash", ""), "same device"),
    ] {
        site.configure(&text);
        site.refuses(CHECK, why);
        site.refuses(&format!("hotplate serve {CONFIG}"), why);
    }
    site.write("hotplate.toml", b"\n# gr\xf6\xdfe");
    site.refuses(CHECK, "line 2: the text is not UTF-8");
    site.write("hotplate.toml", "");
    site.refuses(CHECK, "[cache] needs `flash`");
}

#[test]
fn sighup_applies_the_file_and_the_later_decision_wins() {
    let site = Site::new();
    site.configure(&volume("a", "priority = 2"));
    let server = site.serve(CONFIG);
    let mut client = server.connect("a");
    site.run("hotplate volume set a --priority 8 --policy lru");

    site.configure(&(volume("a", "priority = 2\nmode = 'write-through'") + &volume("b", "")));
    server.signal(Signal::HUP);
    wait_until("it has reloaded", || server.log().contains("reloaded"));
    assert_eq!(site.volume_names(), ["a", "b"]);
    assert_has(
        &site.run("hotplate status a"),
        "write-through, write cache auto, policy lru, priority 8",
    );

    site.configure(&volume("a", "priorty = 3"));
    server.signal(Signal::HUP);
    wait_until("it has complained", || {
        server.log().contains("unknown key `priorty`")
    });
    site.configure(&volume("a", "sector_size = 4096"));
    assert_has(&site.expect(1, "hotplate reload"), "cannot change");
    assert_eq!(site.volume_names(), ["a", "b"]);

    site.configure(&format!("threads = 1\n{}", volume("a", "priority = 3")));
    assert_has(&site.run("hotplate reload"), "take a restart: threads");
    client.put(b"still connected");
    server.kill();
    let _server = site.serve(CONFIG);
    assert_has(
        &site.run("hotplate status a"),
        "write-back, write cache auto, policy lru, priority 3",
    );
}

#[test]
fn a_volume_dropped_from_the_file_keeps_its_dirty_data_and_is_reported() {
    let (site, data) = (Site::new(), noise(1, 2 * MIB));
    let a = volume(
        "a",
        "max_destage_rate = 0.1\nsequential_cutoff = 'off'\npolicy = 'lru'",
    );
    let report = "volume a is not served, but the flash keeps";
    site.configure(&a);
    let server = site.serve(CONFIG);
    server.connect("a").put(&data);
    site.configure("");
    site.run("hotplate reload");
    assert_has(&site.run("hotplate status"), report);
    site.configure(&a);
    site.run("hotplate reload");
    server.connect("a").assert_starts_with(&data);
    server.kill();

    site.configure(&volume("b", ""));
    let server = site.serve(CONFIG);
    assert_has(&server.log(), report);
    assert!(!site.read("a.img").starts_with(&data));
    site.run("hotplate drain a");
    assert!(site.read("a.img").starts_with(&data));
    assert_eq!(site.status()["absent_volumes"], serde_json::json!([]));
}

#[test]
fn a_dropped_volume_that_cannot_be_flushed_stays_in_sight_until_it_can() {
    let (site, origin, data) = (Site::new(), RemoteDisk::new(MIB), noise(1, 4096));
    let settings = "mode = 'pass-through'\nwrite_cache = 'on'";
    site.configure(&format!(
        "[[volume]]\nname = 'a'\norigin = '{}?timeout=2'\n{settings}",
        origin.url()
    ));
    let server = site.serve(CONFIG);
    server.connect("a").write(0, &data, false).unwrap();
    origin.media.set_dead(true);
    site.configure("");
    assert_has(&site.expect(1, "hotplate reload"), "cannot detach volume a");
    assert_eq!(site.volume_names(), ["a"]);
    origin.media.set_dead(false);
    wait_until("it is detached", || {
        site.attempt("hotplate reload", "").0 == 0
    });
    assert!(site.volume_names().is_empty());
}

#[test]
fn a_renamed_volume_keeps_its_data() {
    let (site, data) = (Site::new(), noise(1, 2 * MIB));
    let old = volume("old", "max_destage_rate = 0.1\nsequential_cutoff = 'off'");
    site.configure(&old);
    site.serve(CONFIG).connect("old").put(&data);
    site.configure(&old.replace("'old'", "'new'"));
    site.serve(CONFIG).connect("new").assert_starts_with(&data);
}

#[test]
fn it_serves_1024_volumes_under_the_usual_descriptor_limit() {
    let site = Site::new();
    let volumes = |count| {
        (0..count)
            .map(|n| volume(&format!("v{n}"), ""))
            .collect::<String>()
    };
    let configure = |count| {
        site.write(
            "hotplate.toml",
            volumes(count) + "[cache]\nflash = 'flash.img'\nflash_size = '256M'",
        );
    };
    configure(1025);
    site.refuses(CHECK, "at most 1024");
    configure(1024);
    site.refuses(
        &format!("prlimit --nofile=1024:1024 hotplate serve {CONFIG}"),
        "open files",
    );

    let start = || {
        site.start(&format!("prlimit --nofile=1024: hotplate serve {CONFIG}"))
            .until_ready()
    };
    let server = start();
    assert_eq!(site.volume_names().len(), 1024);
    let written = || {
        (0..1024)
            .step_by(31)
            .map(|n| (format!("v{n}"), noise(n, 4096)))
    };
    written().for_each(|(name, data)| server.connect(&name).put(&data));
    site.run(&format!("iscsi-inq {}", server.iscsi_url("v1023", 0)));
    let one_more = "hotplate volume add more --origin more.img --origin-size 1M";
    assert_has(&site.expect(1, one_more), "at most 1024");
    server.kill();
    let server = start();
    written().for_each(|(name, data)| server.connect(&name).assert_starts_with(&data));
    site.run("hotplate drain");
    server.stop();
    assert!(written().all(|(name, data)| site.read(&format!("{name}.img")).starts_with(&data)));
}
