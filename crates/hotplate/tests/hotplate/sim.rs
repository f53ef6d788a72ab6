//! `hotplate sim`.

use serde_json::Value;

use crate::support::{Site, assert_has};

const BLOCKS: u64 = 6000;

/// 24 MiB in a scattered order: read twice, then a tenth of it written.
fn requests() -> impl Iterator<Item = (&'static str, u64)> {
    let passes = [("read", BLOCKS), ("read", BLOCKS), ("write", BLOCKS / 10)];
    let pass = |(kind, count)| (0..count).map(move |n| (kind, n * 3709 % BLOCKS * 4096));
    passes.into_iter().flat_map(pass)
}

fn iolog() -> String {
    let lines = requests().map(|(kind, offset)| format!("nbd {kind} {offset} 4096\n"));
    let lines: String = lines.collect();
    format!("fio version 2 iolog\nnbd add\nnbd open\n{lines}nbd close\n")
}

fn runs(json: &str) -> Vec<Value> {
    let report: Value = serde_json::from_str(json).unwrap();
    report["runs"].as_array().unwrap().clone()
}

#[test]
fn each_policy_and_size_gets_a_run_in_the_table_the_json_and_the_page() {
    let site = Site::new();
    let flags = "--dram 4M --flash-size none,48M --policy lru,hotplate --prefetch off";
    let (status, json) = site.attempt(&format!("hotplate sim - {flags} --json"), &iolog());
    assert_eq!(status, 0, "{json}");
    let runs = runs(&json);
    let setups = runs
        .iter()
        .map(|run| (run["policy"].as_str(), run["flash_bytes"].as_u64()));
    let expected = ["lru", "hotplate"].map(|p| [(Some(p), Some(0)), (Some(p), Some(48 << 20))]);
    assert_eq!(Vec::from_iter(setups), expected.concat());
    assert_eq!(runs[0]["read_miss_ratio"], 1.0);
    assert_eq!(runs[0]["flash_written_bytes"], 0);
    assert_eq!(runs[1]["read_miss_ratio"], 0.5);
    assert_eq!(runs[1]["origin_read_bytes"], BLOCKS * 4096);
    assert_eq!(runs[1]["origin_written_bytes"], BLOCKS / 10 * 4096);
    assert!(runs[1]["origin_requests"].as_u64() > Some(BLOCKS));
    assert!(runs[1]["mean_latency_us"].as_f64() < runs[0]["mean_latency_us"].as_f64());

    site.write("trace", iolog());
    let table = site.run("hotplate sim trace --dram 4M --policy lru --prefetch off --html page");
    for part in [
        "fio iolog, 12,600 requests",
        "no cache",
        "16 MiB",
        "32 MiB",
        "50.0%",
    ] {
        assert_has(&table, part);
        assert_has(&String::from_utf8(site.read("page")).unwrap(), part);
    }
    assert!(!site.path("hotplate-data").exists());
}

#[test]
fn it_predicts_the_traffic_of_the_running_server() {
    let (site, flags) = (Site::new(), "--dram 4M --flash-size 48M --policy lru");
    site.write("trace", iolog());
    let predicted = &runs(&site.run(&format!("hotplate sim trace {flags} --json")))[0];

    let server = site.serve(&format!("--origin o --origin-size 24M --flash f {flags}"));
    let uri = server.nbd_url("disk0");
    site.run(&format!(
        "fio --name=replay --ioengine=nbd --uri={uri} --read_iolog=trace"
    ));
    site.run("hotplate drain");
    let status = site.status();
    for (name, real) in [
        ("origin_read_bytes", &status["volumes"][0]),
        ("flash_written_bytes", &status),
    ] {
        let ratio = predicted[name].as_f64().unwrap() / real[name].as_f64().unwrap();
        assert!((0.85..1.15).contains(&ratio), "{name}: {ratio}");
    }
}

#[test]
fn bad_input_is_refused_before_any_replay() {
    let site = Site::new();
    site.write("trace", iolog());
    site.write("damaged", iolog().replace("nbd close", "nbd write 4096"));
    site.refuses("hotplate sim missing --html page", "cannot read missing");
    site.refuses("hotplate sim damaged --html page", "damaged, line 12604");
    site.refuses("hotplate sim trace --html trace", "it is the trace");
    site.refuses("hotplate sim trace --html no/page", "cannot write no/page");
    site.refuses("hotplate sim trace --origin-size 1M", "the trace needs 24M");
    site.refuses("hotplate sim trace --flash-size 64M,1M", "of 1M");
    for flags in [
        "--policy arc",
        "--flash-size big",
        "--depth 0",
        "--origin-model tape",
        "--dirty-low-watermark 80",
    ] {
        site.expect(2, &format!("hotplate sim trace {flags}"));
    }
}
