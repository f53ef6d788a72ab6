//! Every state of an image's lock ends in serving, or in a refusal that names the holder.

use hotplate_rbd::{Access, Session};
use serde_json::Value;

use super::Cluster;
use crate::support::{MIB, Site, assert_has, noise, wait_until};

fn flags(url: &str) -> String {
    format!("--origin {url} --flash none --dram 2M")
}

#[track_caller]
fn refusal(url: &str) -> String {
    Site::new().expect(1, &format!("hotplate serve {}", flags(url)))
}

/// Returns the server's log.
#[track_caller]
fn serve_and_write(url: &str) -> String {
    let site = Site::new();
    let server = site.serve(&flags(url));
    server.connect("disk0").put(&noise(1, MIB));
    server.stop()
}

/// The name and address of each holder.
fn lockers(ceph: &Cluster, image: &str) -> Vec<[String; 2]> {
    let list = ceph.rbd(&format!("lock list {image} --format json"));
    let list: Vec<Value> = serde_json::from_str(&list).unwrap();
    let texts = |lock: &Value| ["locker", "address"].map(|key| lock[key].as_str().unwrap().into());
    list.iter().map(texts).collect()
}

/// The object that has the lock of an image in `hdd`.
fn header(ceph: &Cluster, image: &str) -> String {
    let info: Value =
        serde_json::from_str(&ceph.rbd(&format!("info {image} --format json"))).unwrap();
    format!("rbd_header.{}", info["id"].as_str().unwrap())
}

/// Leaves what a dead program does, without the 30 s that Ceph takes to notice.
fn leave_dead_lock(ceph: &Cluster, image: &str) -> [String; 2] {
    let locking = std::process::Command::new("rados")
        .args(["-c", &ceph.conf(), "-p", "hdd", "lock", "get"])
        .args([&header(ceph, image), "rbd_lock", "--lock-tag", "internal"])
        .args(["--lock-cookie", "auto 1"])
        .status();
    assert!(locking.unwrap().success());
    lockers(ceph, image).remove(0)
}

pub fn a_dead_programs_lock_is_broken_by_a_user_who_may(ceph: &Cluster) {
    let url = ceph.create("hdd/dead", "4M");
    let [client, address] = leave_dead_lock(ceph, "hdd/dead");
    let reader = ceph.with_user(&url, "reader", "profile rbd", "profile rbd-read-only");
    assert_has(&refusal(&reader), "osd 'profile rbd pool=hdd'");
    let stranger = ceph.with_user(&url, "stranger", "profile rbd", "profile rbd pool=ssd");
    assert_has(&refusal(&stranger), "osd 'profile rbd pool=hdd'");
    let said = refusal(&ceph.with_user(&url, "meek", "allow r", "profile rbd"));
    assert_has(&said, &format!("{client} at {address}"));
    assert_has(&said, "mon 'profile rbd'");
    assert!(!ceph.ceph("osd blocklist ls").contains(&address));

    assert_has(&serve_and_write(&url), &client);
    assert_has(&ceph.ceph("osd blocklist ls"), &address);
}

pub fn a_living_program_keeps_its_lock_until_it_is_blocklisted(ceph: &Cluster) {
    let (site, url, conf) = (Site::new(), ceph.create("hdd/living", "4M"), ceph.conf());
    let _writer = site.start(&format!(
        "rbd -c {conf} bench --io-type write --io-threads 1 --io-total 1G \
         --rbd-qos-iops-limit 2 --rbd-cache=false hdd/living"
    ));
    wait_until("it has the lock", || {
        !lockers(ceph, "hdd/living").is_empty()
    });
    let [client, address] = lockers(ceph, "hdd/living").remove(0);
    let who = format!("in use by another program ({client} at {address})");
    assert_has(&refusal(&url), &who);

    ceph.ceph(&format!("osd blocklist add {address}"));
    wait_until("its watch has ended", || {
        ceph.rbd("status hdd/living").contains("Watchers: none")
    });
    assert_has(&serve_and_write(&url), &client);
}

/// The first take-over removes the heartbeat that both images were held with.
pub fn a_crashed_servers_images_are_taken_one_by_one(ceph: &Cluster) {
    let [first, second] = ["hdd/first", "hdd/second"].map(|image| ceph.create(image, "4M"));
    let site = Site::new();
    let server = site.serve(&format!("{} --ceph-lease 1s", flags(&first)));
    site.run(&format!("hotplate volume add second --origin {second}"));
    let [client, _] = lockers(ceph, "hdd/second").remove(0);
    server.kill();
    for url in [first, second] {
        let session = Session::new(|_| ());
        let image = session.open(&url.parse().unwrap(), Access::Hold).unwrap();
        image.set_metadata("key", "value").unwrap();
        let objects = ceph.rados("-p hdd ls");
        assert!(!objects.contains(&format!("hotplate.heartbeat.{client}\n")));
    }
}

pub fn an_advisory_lock_is_named_and_left_alone(ceph: &Cluster) {
    let url = ceph.create("hdd/advisory", "4M");
    // Longer than the usual list of holders.
    let long_id = "x".repeat(5000);
    for (options, ids) in [("", &["backup"][..]), ("--shared tag", &["a", &long_id])] {
        for id in ids {
            ceph.rbd(&format!("lock add hdd/advisory {id} {options}"));
        }
        let (said, holders) = (refusal(&url), lockers(ceph, "hdd/advisory"));
        assert_eq!(holders.len(), ids.len());
        assert_has(&said, &format!("an advisory lock (ID \"{}\"", ids[0]));
        assert_has(&said, "rbd lock remove hdd/advisory");
        for (id, [client, address]) in ids.iter().zip(holders) {
            assert_has(&said, &format!("{client} at {address}"));
            ceph.rbd(&format!("lock remove hdd/advisory {id} {client}"));
        }
    }

    ceph.rbd("lock add hdd/advisory backup");
    let (site, flash) = (Site::new(), ceph.create("ssd/advisory", "12M"));
    let waiting = site.start(&format!(
        "hotplate serve --origin {url} --flash {flash} --dram 2M --wait-to-take-over"
    ));
    wait_until("it waits", || waiting.log().contains("an advisory lock"));
    let [client, _] = lockers(ceph, "hdd/advisory").remove(0);
    ceph.rbd(&format!("lock remove hdd/advisory backup {client}"));
    waiting.until_ready().stop();
}

pub fn a_demoted_mirror_is_refused_until_it_is_promoted(ceph: &Cluster) {
    ceph.rbd("mirror pool enable hdd image");
    for mode in ["snapshot", "journal"] {
        let image = format!("hdd/demoted-{mode}");
        let url = ceph.create(&image, "4M");
        ceph.rbd(&format!("mirror image enable {image} {mode}"));
        ceph.rbd(&format!("mirror image demote {image}"));
        assert_has(&refusal(&url), &format!("rbd mirror image promote {image}"));
        ceph.rbd(&format!("mirror image promote {image}"));
        serve_and_write(&url);
    }
}

pub fn damaged_records_of_the_holder_are_named_with_a_way_on(ceph: &Cluster) {
    let url = ceph.create("hdd/scribbled", "4M");
    let [client, _] = leave_dead_lock(ceph, "hdd/scribbled");
    let heartbeat = format!("hotplate.heartbeat.{client}");
    let signature = format!("{} hotplate.holder", header(ceph, "hdd/scribbled"));
    ceph.rados(&format!("-p hdd create {heartbeat}"));
    ceph.rados(&format!("-p hdd setxattr {signature} nonsense"));
    assert_has(&refusal(&url), &format!("remove the object {heartbeat}"));
    ceph.rados(&format!("-p hdd rm {heartbeat}"));
    assert_has(&refusal(&url), &format!("rados rmxattr {signature}"));
    ceph.rados(&format!("-p hdd rmxattr {signature}"));
    serve_and_write(&url);
}
