//! Against a real Ceph. It is slow to start, so one test runs every scenario on one cluster.

mod cluster;
mod device;
mod gateways;
mod locks;
mod mirrored;
mod refusals;

use std::thread;

use cluster::Cluster;

use crate::support::{Site, assert_has};

macro_rules! named {
    ($($scenario:path),* $(,)?) => { [$((stringify!($scenario), $scenario as fn(&Cluster))),*] };
}

#[test]
fn on_a_real_cluster() {
    let ceph = &Cluster::start();
    let together = named![
        device::random_requests_match_an_array,
        device::a_lost_lock_fails_every_request_for_good,
        gateways::what_is_written_reaches_the_origin,
        gateways::a_killed_gateway_is_replaced,
        gateways::an_added_volume_is_served_once_its_image_is_free,
        gateways::a_cache_that_is_turned_on_during_the_wait_is_refused,
        gateways::a_paused_gateway_changes_nothing,
        gateways::an_origin_knows_its_flash_on_every_machine,
        gateways::a_fenced_node_stays_so_on_another_gateway_with_no_flash,
        locks::a_dead_programs_lock_is_broken_by_a_user_who_may,
        locks::a_living_program_keeps_its_lock_until_it_is_blocklisted,
        locks::a_crashed_servers_images_are_taken_one_by_one,
        locks::an_advisory_lock_is_named_and_left_alone,
        locks::a_demoted_mirror_is_refused_until_it_is_promoted,
        locks::damaged_records_of_the_holder_are_named_with_a_way_on,
        mirrored::an_image_fences_and_bears_witness,
        refusals::each_names_its_cause,
    ];
    thread::scope(|scope| {
        for (name, scenario) in together {
            let thread = thread::Builder::new().name(name.into());
            thread.spawn_scoped(scope, move || scenario(ceph)).unwrap();
        }
    });
    gateways::an_osd_restart_only_makes_clients_wait(ceph);
    ceph.assert_on_loopback();
}

#[test]
fn the_library_is_only_needed_for_images() {
    let site = Site::new();
    site.write("librbd.so.1", "no library");
    let without = "env LD_LIBRARY_PATH=. hotplate";
    site.run(&format!("{without} format --flash file --flash-size 16M"));
    let serve = format!("{without} serve --flash none --origin rbd://a/b?conf=/nonexistent");
    assert_has(&site.expect(1, &serve), "install the package librbd1");
}
