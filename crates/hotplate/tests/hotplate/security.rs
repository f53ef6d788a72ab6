//! Who gets in. Nothing here listens or connects beyond loopback.

use crate::support::nbd_client::NbdClient;
use crate::support::*;

const SECRET: &str = "a-secret-of-some-length";
const VOLUME: &str = "[[volume]]\nname = 'a'\norigin = 'a.img'\norigin_size = '8M'\n";

fn can_log_in(site: &Site, url: &str, credentials: &str, options: &str) -> bool {
    let url = url.replace("//", &format!("//{credentials}"));
    site.attempt(&format!("iscsi-inq {options} {url}"), "").0 == 0
}

#[test]
fn a_listener_beyond_loopback_needs_a_restriction_or_the_users_word() {
    let site = Site::new();
    site.write("secret", SECRET);
    let chap = "chap_user = 'u'\nchap_secret_file = 'secret'";
    let own_target = "[[target]]\nname = 'a'\nallow_initiators = ['iqn.2026-12.test:one']";
    let other_target = own_target.replace("'a'", "'b'");
    for (listener, restriction, is_allowed) in [
        ("iscsi = '0.0.0.0:3260'", "", false),
        ("iscsi = ['127.0.0.1:3260', '[::]:3260']", "", false),
        ("iscsi = '0.0.0.0:3260'", &other_target, false),
        ("nbd = '0.0.0.0:10809'", chap, false),
        ("metrics = '0.0.0.0:9000'", chap, false),
        ("iscsi = '0.0.0.0:3260'", chap, true),
        ("iscsi = '0.0.0.0:3260'", own_target, true),
        (
            "nbd = '0.0.0.0:10809'",
            "allow_addresses = '127.0.0.0/8'",
            true,
        ),
        ("nbd = '0.0.0.0:10809'", "allow_anyone = true", true),
        ("nbd = ['[::1]:10809', '127.0.0.2']", "", true),
    ] {
        site.configure(&format!("{listener}\n{restriction}\n{VOLUME}"));
        let (status, text) = site.attempt("hotplate check --config hotplate.toml", "");
        assert_eq!(status == 0, is_allowed, "{listener} {restriction}: {text}");
        assert_eq!(text.contains("--allow-anyone"), !is_allowed, "{text}");
    }
    // With no origin it could not start even if it tried.
    let serve = "hotplate serve --origin absent.img --flash none --nbd 0.0.0.0:0";
    assert_has(&site.expect(1, serve), "--allow-anyone");
}

#[test]
fn chap_guards_targets_and_discovery_and_secrets_stay_secret() {
    let site = Site::new();
    let (own, mutual, renewed) = (
        "the-target's-own-secret",
        "proof-of-the-target",
        "a-renewed-secret",
    );
    site.write("secret", format!("{SECRET}\r\n"));
    site.write("own", own);
    site.write("mutual", mutual);
    site.configure(&format!(
        "chap_user = 'all'\nchap_secret_file = 'secret'\n{VOLUME}{}\
         [[target]]\nname = 'b'\nchap_user = 'own'\nchap_secret_file = 'own'\n\
         mutual_chap_user = 'target'\nmutual_chap_secret_file = 'mutual'",
        VOLUME.replace("'a", "'b")
    ));
    let server = site.serve("--config hotplate.toml --log-level debug");
    let (a, b) = (server.iscsi_url("a", 0), server.iscsi_url("b", 0));
    let (as_all, as_own) = (format!("all%{SECRET}@"), format!("own%{own}@"));
    let proved = |secret| format!("{b}?target_user=target&target_password={secret}");
    for (url, credentials, gets_in) in [
        (&a, &as_all[..], true),
        (&a, "", false),
        (&a, "all%not-the-secret-at-all@", false),
        (&b, &as_all, false),
        (&proved(mutual), &as_own, true),
        (&proved(SECRET), &as_own, false),
    ] {
        assert_eq!(
            can_log_in(&site, url, credentials, ""),
            gets_in,
            "{url} {credentials}"
        );
    }
    let discover = |credentials| {
        site.attempt(
            &format!("iscsi-ls iscsi://{credentials}{}", server.address("iSCSI")),
            "",
        )
        .1
    };
    assert_has(&discover(&as_all[..]), "hotplate:a");
    assert!(!discover("").contains("hotplate:a"));

    site.write("secret", renewed);
    site.run("hotplate reload");
    assert!(!can_log_in(&site, &a, &as_all, ""));
    assert!(can_log_in(&site, &a, &format!("all%{renewed}@"), ""));
    let shown = [
        site.run("hotplate status --json"),
        site.run("hotplate check --config hotplate.toml --json"),
        String::from_utf8(site.read("hotplate-data/state.json")).unwrap(),
        server.stop(),
    ];
    for secret in [SECRET, own, mutual, renewed] {
        assert!(!shown.concat().contains(secret));
    }
}

#[test]
fn a_bad_secret_is_refused_without_being_shown() {
    let site = Site::new();
    let serve = format!("hotplate serve {SMALL} --chap-user u --chap-secret-file secret");
    site.refuses(&serve, "cannot read");
    for (secret, why) in [
        ("hunter2", "12"),
        ("hunter2 is long enough\nand more", "one line"),
    ] {
        site.write("secret", secret);
        site.refuses(&serve, why);
        assert!(!site.expect(1, &serve).contains("hunter2"));
    }
    site.refuses(
        &format!("hotplate serve {SMALL} --chap-user u"),
        "go together",
    );
    site.configure("chap_secret = hunter2");
    assert!(
        !site
            .expect(1, "hotplate check --config hotplate.toml")
            .contains("hunter2")
    );
}

#[test]
fn allow_lists_hold_on_every_portal() {
    let site = Site::new();
    let (both, known) = ("127.0.0.1:0,[::1]:0", "iqn.2026-12.test:known");
    let flags = format!("{SMALL} --iscsi {both} --nbd {both} --allow-initiators {known}");
    let who_gets_in = |server: &Server, initiator: &str| {
        let iscsi = server.addresses("iSCSI").into_iter().map(|portal| {
            let url = format!("iscsi://{portal}/iqn.2026-12.io.hotplate:disk0/0");
            can_log_in(&site, &url, "", &format!("-i {initiator}"))
        });
        let nbd = server.addresses("NBD").into_iter();
        let nbd = nbd.map(|address| NbdClient::connect(&address, "disk0").is_ok());
        iscsi.chain(nbd).collect::<Vec<_>>()
    };
    let server = site.serve(&flags);
    assert_eq!(who_gets_in(&server, known), [true; 4]);
    assert_eq!(
        who_gets_in(&server, "iqn.2026-12.test:stranger"),
        [false, false, true, true]
    );
    site.run("hotplate volume set disk0 --nbd-allow-addresses 127.0.0.0/8");
    assert_eq!(who_gets_in(&server, known), [true, true, true, false]);
    site.run("hotplate volume set disk0 --unset nbd-allow-addresses");
    server.stop();
    let server = site.serve(&format!("{flags} --allow-addresses ::1"));
    assert_eq!(who_gets_in(&server, known), [false, true, false, true]);
}

#[test]
fn nbd_over_tls_takes_only_clients_with_a_certificate() {
    let site = Site::new();
    site.run("mkdir pki anonymous");
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    site.run(&format!(
        "{new} -subj /CN=ca -keyout ca-key.pem -out pki/ca-cert.pem"
    ));
    for (name, file) in [("server", "server"), ("client", "pki/client")] {
        site.run(&format!(
            "{new} -subj /CN={name} -CA pki/ca-cert.pem -CAkey ca-key.pem -keyout {file}-key.pem \
             -out {file}-cert.pem -addext basicConstraints=CA:FALSE \
             -addext subjectAltName=IP:127.0.0.1"
        ));
    }
    site.run("cp pki/ca-cert.pem anonymous");
    let tls = "--nbd-tls-cert server-cert.pem --nbd-tls-client-ca pki/ca-cert.pem --nbd-tls-key";
    site.refuses(&format!("hotplate serve {SMALL} {tls} ca-key.pem"), "key");
    let server = site.serve(&format!("{SMALL} {tls} server-key.pem"));
    let url = |folder| {
        let (address, folder) = (server.address("NBD"), site.path(folder));
        format!(
            "nbds://{address}/disk0?tls-certificates={}",
            folder.display()
        )
    };
    let (site_behind, data) = (Site::new(), noise(1, MIB));
    let cache = site_behind.serve(&format!("--origin {} --flash none --dram 2M", url("pki")));
    cache.connect("disk0").put(&data);
    site.run("hotplate drain");
    assert!(site.read("origin.img").starts_with(&data));
    site_behind.expect(
        1,
        &format!(
            "hotplate volume add a --origin {}&timeout=1",
            url("anonymous")
        ),
    );
    site.expect(1, &format!("nbdinfo {}", server.nbd_url("disk0")));
}
