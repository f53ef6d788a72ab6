use std::time::Duration;

use hotplate_policy::{PolicyName, PolicySettings, Prefetch, Size, Span};

use crate::harness::settings;

#[test]
fn sizes_are_binary_and_exact() {
    for (text, bytes) in [
        ("0", 0),
        ("512b", 512),
        ("64M", 67_108_864),
        ("64MiB", 67_108_864),
        (" 64 mb ", 67_108_864),
        ("1.5g", 1_610_612_736),
        (".5K", 512),
        ("18446744073709551615", u64::MAX),
    ] {
        assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        assert_eq!(Size(bytes).to_string().parse(), Ok(Size(bytes)));
    }
    for text in [
        "", "M", ".", "-1", "1.5", "1.2.3M", "1e3", "4X", "4Mx", "4é", "16384P",
    ] {
        assert!(text.parse::<Size>().is_err(), "{text}");
    }
}

#[test]
fn times_have_units() {
    for (text, millis) in [
        ("500ms", 500),
        ("30", 30_000),
        ("1.5m", 90_000),
        ("2H", 7_200_000),
    ] {
        assert_eq!(text.parse(), Ok(Span(Duration::from_millis(millis))));
    }
}

#[test]
fn every_key_reads_back_what_it_prints() {
    let changed = settings(&[
        ("policy", "HOSD"),
        ("prefetch", "fixed:128k"),
        ("sequential_cutoff", "off"),
        ("max_destage_rate", "12.5"),
        ("hosd_distance", "0.75"),
        ("cvsl_read_high", "9"),
    ]);
    assert_eq!(changed.policy, PolicyName::HOSD);
    assert_eq!(changed.prefetch, Prefetch::Fixed(Size(131_072)));
    assert_eq!(changed.get("max_destage_rate").unwrap(), "12.5MB/s");
    for original in [PolicySettings::default(), changed] {
        let json = serde_json::to_string(&original).unwrap();
        assert_eq!(
            serde_json::from_str::<PolicySettings>(&json).unwrap(),
            original
        );
    }
}

#[test]
fn files_may_hold_numbers_and_booleans() {
    let json = r#"{"fusion_periods": 7, "fusion_threshold": 1.5, "destage_on_logout": true}"#;
    let read: PolicySettings = serde_json::from_str(json).unwrap();
    assert_eq!((read.fusion_periods, read.fusion_threshold), (7, 1.5));
    assert!(read.destages_on_logout());
}

#[test]
fn a_bad_value_is_named_and_changes_nothing() {
    for (key, text, message) in [
        (
            "policy",
            "arc",
            "policy: expected one of hotplate, fusion, hosd, cvsl, lru, not `arc`",
        ),
        (
            "fusion_periods",
            "4",
            "fusion_periods: expected 5 to 10, not `4`",
        ),
        (
            "fusion_threshold",
            "NaN",
            "fusion_threshold: expected a number, not `NaN`",
        ),
        (
            "max_destage_rate",
            "fast",
            "max_destage_rate: expected `off` or a rate in MB/s such as 50, not `fast`",
        ),
        ("polcy", "lru", "unknown setting `polcy`"),
    ] {
        let mut settings = PolicySettings::default();
        assert_eq!(settings.set(key, text).unwrap_err().to_string(), message);
        assert_eq!(settings, PolicySettings::default());
    }
    for text in ["fixed", "fixed:0", "fixed:1G", "multiple:0", "adaptive:2"] {
        assert!(text.parse::<Prefetch>().is_err(), "{text}");
    }
}

#[test]
fn validation_sees_crossed_marks_and_fields_set_directly() {
    let mut crossed = PolicySettings::default();
    crossed.set("dirty_low_watermark", "70").unwrap();
    assert_eq!(
        crossed.validate().unwrap_err().to_string(),
        "dirty_low_watermark (70%) must not be above dirty_high_watermark (60%)"
    );
    assert!(
        PolicySettings {
            fusion_periods: 2,
            ..PolicySettings::default()
        }
        .validate()
        .is_err()
    );
}

#[test]
fn logout_writes_back_under_fusion_unless_told_otherwise() {
    assert!(!settings(&[]).destages_on_logout());
    assert!(settings(&[("policy", "fusion")]).destages_on_logout());
    let off = settings(&[("policy", "fusion"), ("destage_on_logout", "off")]);
    assert!(!off.destages_on_logout());
}
