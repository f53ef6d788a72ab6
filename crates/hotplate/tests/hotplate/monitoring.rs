//! Status, metrics and `top`.

use crate::support::*;

/// A server whose volume has had 256 blocks written, and then 16 of them read and 4 others.
fn used(site: &Site) -> (Server, nbd_client::NbdClient) {
    let devices = "--origin origin.img --origin-size 32M --flash flash.img --flash-size 16M";
    let server = site.serve(&format!(
        "{devices} {LAZY} --prefetch off --metrics 127.0.0.1:0"
    ));
    let mut client = server.connect("disk0");
    client.put(&noise(1, MIB));
    client.read(0, 65536).unwrap();
    client.read(8 * MIB, 16384).unwrap();
    (server, client)
}

#[test]
fn status_counts_what_the_client_did() {
    let site = Site::new();
    let (server, _client) = used(&site);
    let volume = site.volume("disk0");
    for (field, value) in [
        ("read_hits", 16),
        ("read_misses", 4),
        ("cached_bytes", 260 * 4096),
        ("priority", 4),
    ] {
        assert_eq!(volume[field], value, "{field}");
    }
    assert_eq!(site.status()["listeners"]["nbd"][0], server.address("NBD"));
    let text = site.run("hotplate status");
    for part in [
        "read hits  80.0%",
        "writes     1, 1.0 MiB; p50",
        "127.0.0.1",
        "healthy",
    ] {
        assert_has(&text, part);
    }
}

#[test]
fn metrics_say_the_same_on_a_listener_that_cannot_change_anything() {
    let site = Site::new();
    let (server, _client) = used(&site);
    let curl = |method: &str, path: &str| {
        site.run(&format!(
            "curl -sS --noproxy * -w %{{http_code}} -X {method} http://{}{path}",
            server.address("metrics")
        ))
    };
    let page = curl("GET", "/metrics");
    for sample in [
        "hotplate_volume_read_hits_total{volume=\"disk0\"} 16\n",
        "hotplate_volume_read_misses_total{volume=\"disk0\"} 4\n",
        "hotplate_volume_clients{volume=\"disk0\"} 1\n",
        "hotplate_volume_latency_seconds{volume=\"disk0\",operation=\"flush\",percentile=\"99\"} ",
        "hotplate_flash_bytes 16777216\n",
        "# EOF\n200",
    ] {
        assert_has(&page, sample);
    }
    for (method, path) in [
        ("DELETE", "/v1/volumes/disk0"),
        ("POST", "/v1/drain"),
        ("POST", "/metrics"),
    ] {
        assert!(curl(method, path).ends_with("404"));
    }
    assert_eq!(site.volume_names(), ["disk0"]);

    site.run("hotplate volume add odd --origin a\"b\\c.img --origin-size 1M");
    assert_has(
        &curl("GET", "/metrics"),
        r#"a\"b\\c.img",mode="write-back""#,
    );
}

#[test]
fn top_shows_the_volumes_live_in_a_terminal() {
    let site = Site::new();
    let (server, mut client) = used(&site);
    assert_has(&site.expect(1, "hotplate top"), "needs a terminal");
    let tmux = |line: &str| site.attempt(&format!("tmux -u -f /dev/null -S tmux.sock {line}"), "");
    tmux("new-session -d -x 80 -y 24 timeout --foreground 300 hotplate top --interval 100ms");
    let shows = |part: &str| tmux("capture-pane -p").1.contains(part);
    wait_until("there is a graph of the reads", || {
        client.read(0, 4096).unwrap();
        shows("read hits 100.0%") && shows("█")
    });
    site.run("hotplate volume add later --origin later.img --origin-size 1M");
    wait_until("the new volume is listed", || shows("later"));
    tmux("send-keys Down");
    wait_until("it is chosen", || shows("later: 0 requests/s"));
    server.stop();
    wait_until("the server is missed", || shows("does not answer"));
    tmux("send-keys q");
    wait_until("it has quit", || tmux("has-session").0 != 0);
}

#[test]
fn storage_that_is_not_durable_is_named_in_the_log_and_the_status() {
    let (site, memory) = (Site::new(), tempfile::tempdir_in("/dev/shm").unwrap());
    let flash = memory.path().join("flash.img").display().to_string();
    let server = site.serve(&SMALL.replace("flash.img", &flash));
    assert_eq!(site.status()["volatile_devices"][0]["device"], flash);
    for text in [server.log(), site.run("hotplate status")] {
        assert_has(&text, &format!("{flash} cannot make data durable"));
    }
}
