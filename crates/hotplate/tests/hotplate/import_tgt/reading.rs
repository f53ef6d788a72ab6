//! What cannot be carried over is named, and what cannot be read is refused.

use serde_json::Value;

use super::*;

fn target(name: &str, lines: &str) -> String {
    let lines = lines.replace("; ", "\n");
    format!("<target iqn.2008-09.com.example:{name}>\n{lines}\n</target>\n")
}

fn checked(site: &Site) -> Value {
    serde_json::from_str(&site.run("hotplate check --config hotplate.toml --json")).unwrap()
}

#[test]
fn each_directive_that_is_left_out_is_named_with_its_line() {
    let site = Site::new();
    let left_out = [
        "HeaderDigest CRC32C",
        "removable 1",
        "mode_page 8:0:18",
        "driver iser",
        "allow-in-use yes",
        "readonly yes",
        "block-size 4096",
        "initiator-address host.example",
        "incomminguser bob a-misspelt-secret",
        "outgoinguser array without-an-incoming-one",
    ];
    let rest = "initiator-address 192.0.2.1; backing-store /a; params rotation_rate=1";
    let conf = target("a", &format!("{}; {rest}", left_out.join("; ")));
    site.write(
        "targets.conf",
        conf + "iSNS On\nincomingdiscoveryuser u only-for-discovery",
    );
    let warnings = import(&site, "");
    for (line, directive) in (2..).zip(left_out) {
        let name = directive.split(' ').next().unwrap();
        assert_has(&warnings, &format!("line {line}: `{name}` is not carried"));
    }
    for name in ["rotation_rate", "iSNS", "incomingdiscoveryuser"] {
        assert_has(&warnings, &format!("`{name}` is not carried over"));
    }
    assert_has(&warnings, "/a does not exist here");
    assert!(!warnings.contains("a-misspelt-secret"));
    assert_has(
        &site.run("cat hotplate.toml"),
        "# - targets.conf, line 3: `removable`",
    );
    assert_eq!(
        checked(&site)["targets"][0]["allow_addresses"][0],
        "192.0.2.1"
    );
}

#[test]
fn a_disk_that_cannot_be_served_is_left_out_and_the_others_keep_their_luns() {
    let site = Site::new();
    let store =
        |path: &str, option: &str| format!("<backing-store {path}>; {option}; </backing-store>");
    let stores = [
        store("/a", "device-type cd"),
        store("/b", "bs-type sg"),
        store("/c", "block-size 1024"),
        store("/d", "bsoflags sync"),
        store(
            "pool/e",
            "bs-type rbd; bsopts \"conf=/etc/ceph/x.conf;id=tgt\"",
        ),
    ];
    let conf = [
        target("a", &stores.join("; ")),
        target("b", "backing-store /d"),
        target("c", "backing-store /f; initiator-address nobody.example"),
        target("d", "backing-store /g; backing-store /h; scsi_id same"),
    ];
    site.write("targets.conf", conf.concat());
    let warnings = import(&site, "");
    for part in [
        "/a, LUN 1, is not carried over: its `device-type` is cd",
        "/b, LUN 2, is not carried over",
        "/c, LUN 3, is not carried over",
        "volume a-lun4 has it already",
        "example:c is not carried over: nobody could log in",
        "volume d-lun2 gets a new scsi_naa",
        "anyone may use iqn.2008-09.com.example:a",
    ] {
        assert_has(&warnings, part);
    }
    let volumes = checked(&site)["volumes"].take();
    let brief = |v: &Value| {
        ["name", "lun", "origin"]
            .map(|k| v[k].to_string().replace('"', ""))
            .join(" ")
    };
    let expected = [
        "a-lun4 4 /d",
        "a-lun5 5 rbd://pool/e?conf=/etc/ceph/x.conf&user=tgt",
        "d-lun1 1 /g",
        "d-lun2 2 /h",
    ];
    assert_eq!(
        Vec::from_iter(volumes.as_array().unwrap().iter().map(brief)),
        expected
    );
    assert_eq!(volumes[0]["write_cache"], "off");
}

#[test]
fn a_target_is_never_served_without_its_secret_and_no_secret_is_overwritten() {
    let site = Site::new();
    let check = "hotplate check --config hotplate.toml";
    let users = "backing-store /a; incominguser ../u long-enough-secret; incominguser v short";
    site.write("targets.conf", target("a", users));
    assert_has(&import(&site, ""), "--secrets-dir");
    assert_has(&import(&site, "--secrets-dir s"), "Write a new one to");
    assert_eq!(site.read("s/___u.secret"), b"long-enough-secret\n");
    assert_has(&site.expect(1, check), "v.secret");
    site.write("s/v.secret", "now-it-is-long-enough");
    import(&site, "--secrets-dir s");
    site.run(check);

    site.write("s/___u.secret", "changed-in-the-meantime");
    site.refuses(
        "hotplate import-tgt targets.conf --secrets-dir s",
        "holds another secret",
    );
}

#[test]
fn other_encodings_and_a_file_that_includes_itself_read_the_same() {
    let site = Site::new();
    let conf = target("a", "backing-store /dev/null; initiator-address ::1");
    let imported = |bytes: &[u8]| {
        site.write("targets.conf", bytes);
        site.run("hotplate import-tgt targets.conf")
    };
    let expected = imported(conf.as_bytes());
    assert_has(&expected, "scsi_serial = \"beaf11\"");
    let windows = format!("\u{feff}{}", conf.replace('\n', "\r\n"));
    let utf_16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let circular = format!("include targets.conf\n{conf}");
    let latin_1 = [b"# Gr\xf6\xdfe\n", conf.as_bytes()].concat();
    for variant in [windows.as_bytes(), &utf_16, &latin_1, circular.as_bytes()] {
        assert_eq!(imported(variant), expected);
    }
    site.write(
        "targets.conf",
        b"<target iqn.a>\nbacking-store /\xf6\n</target>",
    );
    site.refuses(
        "hotplate import-tgt targets.conf",
        "line 2: the text is not UTF-8",
    );
}

#[test]
fn a_malformed_file_is_refused_with_the_line() {
    let site = Site::new();
    for (conf, why) in [
        ("# nothing".to_owned(), "has no disk"),
        (
            "\n<target iqn.a>".to_owned(),
            "line 2: this block never ends",
        ),
        ("</target>".to_owned(), "line 1: </target> ends no block"),
        ("<target iqn.a".to_owned(), "must end with >"),
        ("<a>\n".repeat(1000), "nest too deeply"),
        (
            "include absent.conf".to_owned(),
            "line 1: cannot read absent.conf",
        ),
        (
            target("a", "backing-store /a; lun x"),
            "line 3: `lun` needs a whole number",
        ),
        (
            target("a", "lun 1; lun 2"),
            "line 3: `lun` was already given",
        ),
        (
            target("a", "incominguser bob"),
            "line 2: `incominguser` needs a user and a secret",
        ),
    ] {
        site.write("targets.conf", conf);
        site.refuses("hotplate import-tgt targets.conf --secrets-dir s", why);
    }
}

#[test]
fn two_volumes_cannot_share_an_identity_nor_one_change_it_while_served() {
    let site = Site::new();
    let naa = "--scsi-naa naa.5000c50012345678";
    let _server = site.serve(&format!("{SMALL} {naa}"));
    let add = format!("hotplate volume add b --origin b.img --origin-size 1M {naa}");
    assert_has(&site.expect(1, &add), "hosts would take them for one disk");
    let set = "hotplate volume set disk0";
    assert_has(
        &site.expect(1, &format!("{set} --scsi-serial 7")),
        "cannot change",
    );
    assert_has(
        &site.expect(2, &format!("{set} --scsi-vendor 123456789")),
        "1 to 8",
    );
    assert_has(
        &site.expect(2, &format!("{set} --scsi-naa 1234")),
        "hexadecimal",
    );
}
