//! The names that users' scripts rely on. Add new ones to the lists; never remove or change one.
//! `src/public_names.rs` checks the lists that need no running server.

mod json;

use std::collections::BTreeSet;

use crate::mirror::{certified_site, start_standby};
use crate::support::*;

const ALERTS: &str = include_str!("../../../../../packaging/alerts.yml");

#[track_caller]
fn assert_pinned(pinned: &str, present: &BTreeSet<String>) {
    let pinned = BTreeSet::from_iter(pinned.lines().map(String::from));
    let gone = Vec::from_iter(pinned.difference(present));
    assert!(gone.is_empty(), "these must keep working: {gone:#?}");
    let new = Vec::from_iter(present.difference(&pinned));
    assert!(new.is_empty(), "add these to the list: {new:#?}");
}

#[test]
fn help_and_version() {
    let site = Site::new();
    for (flag, part) in [
        ("-h", "Example"),
        ("serve --help", "Example"),
        ("-V", env!("CARGO_PKG_VERSION")),
        ("--version", env!("CARGO_PKG_VERSION")),
    ] {
        assert_has(&site.run(&format!("hotplate {flag}")), part);
    }
}

#[test]
fn configuration_keys_and_the_forms_of_their_values() {
    let site = Site::new();
    site.write("hotplate.toml", include_str!("keys.toml"));
    for name in ["one", "two", "three", "four"] {
        site.write(name, format!("the-secret-of-{name}"));
    }
    site.run(SELF_SIGNED);
    assert_has(
        &site.run("hotplate check --config hotplate.toml"),
        "is valid",
    );
}

const SELF_SIGNED: &str = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
                           -subj /CN=test -keyout key.pem -out cert.pem";

#[test]
fn routes() {
    let site = Site::new();
    let _server = site.serve("--origin origin.img --origin-size 8M --flash none");
    let folder = site.path("").display().to_string();
    // In an order in which each can be answered as the line says.
    for line in include_str!("routes.txt").lines() {
        let [status, method, path, body, answer] = line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            panic!("{line}");
        };
        let body = body.replace("FOLDER/", &folder);
        let answered = site.run(&format!(
            "curl -sS --unix-socket hotplate-data/admin.sock -w %{{http_code}} -X {method} \
             --data {body} http://localhost{path}"
        ));
        assert!(answered.ends_with(status), "{line}: {answered}");
        assert_has(&answered, answer);
    }
}

#[test]
fn metrics_with_their_labels_and_those_that_the_alerts_use() {
    let site = certified_site();
    let _standby = start_standby(&site, "copy.img", "");
    let server = site.serve(SMALL);
    server.connect("disk0").put(&noise(1, MIB));
    site.run("hotplate drain");
    let mut series = BTreeSet::new();
    for (role, folder) in [("server", "hotplate-data"), ("standby", "standby")] {
        let page = site.run(&format!(
            "curl -sS --unix-socket {folder}/admin.sock http://localhost/metrics"
        ));
        let mut kind = "";
        for line in page.lines() {
            match line.rsplit_once(' ').unwrap() {
                (head, last) if head.starts_with("# TYPE") => kind = last,
                (head, _) if head.starts_with('#') => {}
                (sample, _) => drop(series.insert(format!("{role} {kind} {}", shape(sample)))),
            }
        }
    }
    assert_pinned(include_str!("metrics.txt"), &series);

    let words = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words
            .filter(|word| word.starts_with("hotplate_"))
            .map(String::from)
            .collect()
    };
    let (used, known) = (words(ALERTS), words(include_str!("metrics.txt")));
    assert!(used.len() > 5 && used.is_subset(&known), "{used:?}");
}

/// A series without the values of its labels, but for those that queries name.
fn shape(series: &str) -> String {
    let Some((name, labels)) = series.trim_end_matches('}').split_once('{') else {
        return series.to_owned();
    };
    let labels = labels
        .split(',')
        .map(|label| match label.split_once('=').unwrap() {
            ("operation" | "percentile", _) => label,
            (name, _) => name,
        });
    format!("{name}{{{}}}", Vec::from_iter(labels).join(","))
}
