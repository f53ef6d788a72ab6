//! A mirrored pair of files in front of an image.

use super::Cluster;
use crate::support::{LAZY, MIB, Site, assert_has, noise};

pub fn an_image_fences_and_bears_witness(ceph: &Cluster) {
    let (site, data) = (Site::new(), noise(1, MIB));
    let origin = ceph.create("hdd/mirrored", "16M");
    let common = format!("--origin {origin} --dram 2M {LAZY} --ceph-lease 15s");
    let pair = format!("{common} --flash flash.img --flash-size 16M --flash-mirror copy.img");
    let primary = site.serve(&pair);
    primary.connect("disk0").put(&data);
    primary.stop();

    let second = site.serve(&format!(
        "{common} --flash copy.img --state-dir new --take-over"
    ));
    second.connect("disk0").assert_starts_with(&data);
    second.stop();
    site.run("rm copy.img");
    let refusal = site.expect(1, &format!("hotplate serve {pair}"));
    assert_has(&refusal, "the other copy has been taken over");
}
