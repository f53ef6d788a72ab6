//! Figures as people read them, to about three digits.

fn three_digits(value: f64) -> String {
    let decimals = match value {
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}")
}

/// Without the zeroes that end a fraction.
pub(super) fn short(value: f64) -> String {
    let text = three_digits(value);
    match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        false => text,
    }
}

fn scaled(value: f64, units: &[(&str, f64)]) -> String {
    let fitting = units.iter().rfind(|(_, scale)| value >= *scale);
    let (unit, scale) = fitting.unwrap_or(&units[0]);
    format!("{} {unit}", short(value / scale))
}

pub(super) fn bytes(bytes: u64) -> String {
    let names = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
    let units = std::array::from_fn::<_, 6, _>(|n| (names[n], (1u64 << (10 * n)) as f64));
    scaled(bytes as f64, &units)
}

pub(super) fn micros(micros: f64) -> String {
    let short = [("µs", 1.0), ("ms", 1e3), ("s", 1e6)];
    let long = [("min", 60e6), ("h", 3600e6), ("days", 86_400e6)];
    scaled(micros, &[short, long].concat())
}

pub(super) fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

pub(super) fn times(factor: f64) -> String {
    format!("{}x", three_digits(factor))
}

pub(super) fn count(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", count(number / 1000), number % 1000),
    }
}
