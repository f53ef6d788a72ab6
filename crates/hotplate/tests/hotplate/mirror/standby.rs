//! A mirror on another process.

use rustix::process::Signal;

use super::proxy::Proxy;
use super::*;
use crate::support::initiator::Initiator;
use crate::support::model::Model;
use crate::support::remote_disk::RemoteDisk;

fn disk_identity(site: &Site, server: &Server) -> [String; 2] {
    let url = server.iscsi_url("disk0", 0);
    [128, 131].map(|page| site.run(&format!("iscsi-inq --evpd 1 --pagecode {page} {url}")))
}

#[test]
fn the_standbys_copy_takes_over_from_a_killed_primary_and_hands_back() {
    let (site, mut model) = (certified_site(), Model::new(32 * MIB));
    let standby = start_standby(&site, "copy.img", "");
    let primary = site.serve(&format!("{SMALL} {LAZY} {}", mirror_on(&standby)));
    let identity = disk_identity(&site, &primary);
    assert_has(&identity[0], "Serial Number");
    Initiator::log_in(&primary.address("iSCSI"), "disk0").register_durably(0xfeed);
    model.kill_under_load(primary, "disk0", |load| load.advance(1500));
    wait_until("the standby misses the primary", || {
        status_in(&site, "standby")["standby"]["primary"]["connected"] == false
    });
    assert_has(&standby.stop(), "GONE, last heard from");

    let unasked = taking_over("copy.img").replace("--take-over", "");
    site.refuses(&format!("hotplate serve {unasked}"), "--take-over");
    // The old primary's flash becomes the new one's mirror.
    let standby = start_standby(&site, "flash.img", "");
    let flags = format!("{} {}", taking_over("copy.img"), mirror_on(&standby));
    let second = site.serve(&flags);
    let status = status_in(&site, "new");
    assert_eq!(status["epoch"], 2);
    assert_eq!(status["mirror"]["state"], "current");
    assert!(status["volumes"][0]["dirty_bytes"].as_u64().unwrap() > 0);
    let registrations = &status["volumes"][0]["reservations"]["registrations"];
    assert_has(&registrations[0]["key"].to_string(), "feed");
    assert_eq!(disk_identity(&site, &second), identity);
    model.check_served(&second, "disk0");
    model.kill_under_load(second, "disk0", |load| load.advance(500));

    standby.stop();
    let third = site.serve(&format!("{SMALL} --take-over"));
    assert_eq!(disk_identity(&site, &third), identity);
    model.check_served(&third, "disk0");
}

#[test]
fn a_cut_link_fails_no_request_and_the_mirror_catches_up_when_it_is_restored() {
    let (site, mut model) = (certified_site(), Model::new(32 * MIB));
    let standby = start_standby(&site, "copy.img", "");
    let link = Proxy::to(standby.address("listener"));
    let mirror = mirror_at(&link.address);
    let primary = site.serve(&format!("{SMALL} {LAZY} {mirror} --metrics 127.0.0.1:0"));
    let scrape = format!(
        "curl -s --noproxy * http://{}/metrics",
        primary.address("metrics")
    );
    assert_has(&site.run(&scrape), "hotplate_mirror_current 1");
    model.under_load(&primary, "disk0", |load| {
        load.advance(300);
        link.cut();
        wait_for_mirror(&site, "lost");
        load.advance(300);
    });
    wait_until("it has drained", || {
        site.counter("disk0", "dirty_bytes") == 0
    });
    assert_has(&site.run("hotplate status"), "is LOST");
    assert_has(&site.run(&scrape), "hotplate_mirror_current 0");
    let heard = &status_in(&site, "standby")["standby"]["primary"]["silent_seconds"];
    assert!(heard.as_u64().unwrap() > 0);

    model.kill_under_load(primary, "disk0", |load| {
        link.restore();
        wait_for_mirror(&site, "current");
        load.advance(500);
    });
    standby.stop();
    model.check_served(&site.serve(&taking_over("copy.img")), "disk0");
}

#[test]
fn what_a_standby_has_answered_survives_its_power_cut() {
    let (site, mut model) = (certified_site(), Model::new(32 * MIB));
    let copy = RemoteDisk::new(16 * MIB);
    let standby = start_standby(&site, &copy.url(), "");
    let primary = site.serve(&format!("{SMALL} {LAZY} {}", mirror_on(&standby)));
    model.kill_under_load(primary, "disk0", |load| load.advance(600));
    standby.kill();
    copy.media.power_cut(1);
    model.check_served(&site.serve(&taking_over(&copy.url())), "disk0");
}

#[test]
fn a_standby_has_metrics_and_refuses_mistakes() {
    let site = certified_site();
    let standby = start_standby(&site, "copy.img", "--metrics 127.0.0.1:0");
    let address = standby.address("metrics");
    let scrape = || site.run(&format!("curl -s --noproxy * http://{address}/metrics"));
    assert_has(&scrape(), "hotplate_standby_primary_connected 0");
    let primary = site.serve(&format!("{SMALL} {}", mirror_on(&standby)));
    assert_has(&scrape(), "hotplate_standby_primary_connected 1");
    primary.stop();
    wait_until("it shows the silence", || {
        let page = scrape();
        page.contains("_primary_connected 0") && !page.contains("_primary_silent_seconds 0")
    });

    let line = "hotplate standby --listen 127.0.0.1:0 --tls-certificates pki --flash origin.img";
    site.refuses(line, "has been the origin of volume disk0");
    site.refuses(&format!("{line} --metrics 0.0.0.0:0"), "--allow-addresses");
}

#[test]
fn acknowledging_from_memory_leaves_a_copy_that_passes_for_current_only_after_a_clean_stop() {
    for crashes in [false, true] {
        let (site, mut model) = (certified_site(), Model::new(32 * MIB));
        let standby = start_standby(&site, "copy.img", "--acknowledge memory");
        let primary = site.serve(&format!("{SMALL} {LAZY} {}", mirror_on(&standby)));
        model.kill_under_load(primary, "disk0", |load| load.advance(800));
        let take_over = taking_over("copy.img");
        if !crashes {
            standby.signal(Signal::HUP);
            standby.stop();
            model.check_served(&site.serve(&take_over), "disk0");
            continue;
        }
        standby.kill();
        // A later clean stop does not bring back what the crash lost.
        let log = start_standby(&site, "copy.img", "--acknowledge memory").stop();
        assert_has(&log, "may lack writes");
        site.refuses(&format!("hotplate serve {take_over}"), "from memory");
        site.serve(&format!("{take_over} --assume-current")).stop();
    }
}

#[test]
fn only_one_primary_gets_in_and_only_with_a_certificate_of_the_authority() {
    let site = certified_site();
    certify(&site, "other");
    site.run("mkdir anonymous");
    site.run("cp pki/ca-cert.pem anonymous");
    site.run("cp pki/ca-cert.pem other");
    let standby = start_standby(&site, "copy.img", "");
    let address = standby.address("listener");
    for (url, why) in [
        (format!("nbd://{address}"), "requires TLS"),
        (
            format!("nbds://{address}?tls-certificates=anonymous"),
            "cannot connect",
        ),
        (
            format!("nbds://{address}?tls-certificates=other"),
            "cannot connect",
        ),
    ] {
        let line = format!("hotplate serve {SMALL} --flash-mirror {url}");
        site.refuses(&line, why);
        assert!(!site.expect(1, &line).contains("sudo"));
    }
    assert!(crate::support::nbd_client::NbdClient::connect(&address, "").is_err());
    assert!(status_in(&site, "standby")["standby"]["primary"].is_null());

    let mirror = mirror_on(&standby);
    let primary = site.serve(&format!("{SMALL} {mirror}"));
    let second = format!("hotplate serve --state-dir second --dram 2M --flash-size 16M {mirror}");
    assert_has(&site.expect(1, &second), "another primary");
    // One that has gone silent gives up its place, but not its data.
    primary.signal(Signal::STOP);
    wait_until("the standby notices", || {
        standby.log().contains("last heard")
    });
    assert_has(&site.expect(1, &second), "holds another cache");
}
