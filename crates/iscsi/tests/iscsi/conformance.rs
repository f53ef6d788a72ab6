//! libiscsi's conformance suite. It counts a skipped test as passed, so its output is read.

use std::collections::BTreeMap;
use std::io::Write;

use crate::rig::{Rig, Setup, run};

/// The only reasons for which a test may be skipped.
const EXCUSES: &[&str] = &[
    "--allow-sanitize flag is not set",
    "WRITEATOMIC16 is not implemented",
    "is not removable",
    "does not support 0-blocks",
    // These two are covered by the runs on a read-only volume and on 512-byte sectors.
    "Logical unit is not write-protected",
    "LBPPB < 2",
];

#[derive(Default)]
struct Tally {
    passed: usize,
    /// Test names by reason.
    skipped: BTreeMap<String, Vec<String>>,
    /// Output by test name.
    failed: BTreeMap<String, String>,
}

fn tally(output: &str) -> Tally {
    let mut tally = Tally::default();
    let tests = output.split("\nRun Summary").next().unwrap();
    for suite in tests.split("\nSuite: ").skip(1) {
        let suite_name = suite.lines().next().unwrap();
        for test in suite.split("  Test: ").skip(1) {
            let name = format!("{suite_name}.{}", test.split(' ').next().unwrap());
            let reasons = test.split("[SKIPPED]").skip(1);
            let mut reasons: Vec<_> = reasons
                .map(|rest| rest.lines().next().unwrap().trim())
                .collect();
            reasons.dedup();
            // CUnit's verdict, unlike the log lines, has no brackets.
            if test.replace("[FAILED]", "").contains("FAILED") || !test.contains("passed") {
                tally.failed.insert(name, test.into());
            } else if reasons.is_empty() {
                tally.passed += 1;
            } else {
                tally
                    .skipped
                    .entry(reasons.join(" / "))
                    .or_default()
                    .push(name);
            }
        }
    }
    tally
}

fn run_tests(rig: &Rig, tests: &str) -> Tally {
    let (_, output) = run(
        "iscsi-test-cu",
        &["--dataloss", "--test", tests, &rig.url(0), &rig.url(1)],
    );
    assert!(
        output.contains("Run Summary"),
        "the suite ended early:\n{output}"
    );
    tally(&output)
}

fn two_paths(sector_size: u32) -> Rig {
    let setup = Setup {
        sector_sizes: vec![sector_size],
        size: 1 << 30,
        portals: vec!["127.0.0.1:0"; 2],
        ..Setup::default()
    };
    setup.start()
}

/// Runs the whole suite, and returns the failures.
fn run_all(sector_size: u32) -> BTreeMap<String, String> {
    let Tally {
        passed,
        skipped,
        failed,
    } = run_tests(&two_paths(sector_size), "ALL");
    let skips: usize = skipped.values().map(Vec::len).sum();
    // Past the test harness's capture, so that every log has the counts.
    let counts = format!(
        "passes {passed}, skips {skips}, failures {:?}",
        failed.keys()
    );
    let line = format!("iscsi-test-cu, {sector_size}-byte sectors: {counts}\n");
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    for (reasons, tests) in &skipped {
        let excused = |reason: &str| EXCUSES.iter().any(|excuse| reason.contains(excuse));
        assert!(
            reasons.split(" / ").all(excused),
            "{tests:?} skipped: {reasons}"
        );
    }
    assert!(passed + skips + failed.len() >= 230);
    failed
}

#[test]
fn iscsi_test_cu_passes_with_4096_byte_sectors() {
    assert_eq!(run_all(4096), BTreeMap::new());
}

#[test]
fn iscsi_test_cu_passes_with_512_byte_sectors_but_for_its_one_mistake() {
    let mut failed = run_all(512);
    // It asks for the status of LBA 9 and wants that of LBA 16; see docs/iscsi.md.
    failed.retain(|name, output| {
        name != "GetLBAStatus.UnmapSingle" || !output.contains("lba offset in first descriptor")
    });
    assert_eq!(failed, BTreeMap::new());
}

#[test]
fn iscsi_test_cu_cannot_write_to_a_read_only_volume() {
    let rig = two_paths(512);
    let mut settings = rig.volumes[0].settings();
    settings.read_only = true;
    rig.block_on(rig.volumes[0].configure(settings)).unwrap();
    let tally = run_tests(&rig, "ALL.ReadOnly");
    assert_eq!(tally.passed, 1, "{:?} {:?}", tally.failed, tally.skipped);
}
