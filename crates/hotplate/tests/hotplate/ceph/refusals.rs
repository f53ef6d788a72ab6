//! Images that cannot be used.

use super::Cluster;
use crate::support::Site;

pub fn each_names_its_cause(ceph: &Cluster) {
    let site = Site::new();
    let good = ceph.create("hdd/good", "16M");
    ceph.rbd("create hdd/unlockable --size 16M --image-feature layering");
    ceph.create("hdd/cached", "16M");
    ceph.rbd("config image set hdd/cached rbd_cache true");

    for (origin, why) in [
        (
            ceph.url("hdd/missing"),
            "rbd create --size SIZE hdd/missing",
        ),
        (ceph.url("missing/good"), "no such pool"),
        (
            ceph.url("hdd/unlockable"),
            "rbd feature enable hdd/unlockable",
        ),
        (ceph.url("hdd/cached"), "overrides rbd_cache"),
        (format!("{good}&keyring=/nonexistent"), "cannot log in"),
        (
            "rbd://a/b?conf=/nonexistent".into(),
            "configuration /nonexistent",
        ),
    ] {
        site.refuses(
            &format!("hotplate serve --flash none --origin {origin}"),
            why,
        );
    }
    let serve = format!("hotplate serve --origin {good}");
    let respelt = ceph.url("hdd/g%6Fod");
    site.refuses(&format!("{serve} --flash {respelt}"), "given twice");
    site.refuses(
        &format!("{serve} --flash file --wait-to-take-over"),
        "nothing else can be fenced",
    );
    let flash = ceph.url("ssd/any");
    site.refuses(
        &format!("{serve} --flash {flash} --flash-mirror file --wait-to-take-over"),
        "cannot have a --flash-mirror",
    );
}
