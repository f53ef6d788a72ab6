//! Text for people.

use std::io::{self, Write};

use hotplate_cache::VolumeStatus;
pub use hotplate_cache::list_ranges as ranges;

/// Prints a line. A reader that has gone away is no reason to fail.
pub fn say(text: impl std::fmt::Display) {
    let _ = io::stdout().write_all(format!("{text}\n").as_bytes());
}

pub fn say_json(value: &serde_json::Value) {
    say(format_args!("{value:#}"));
}

pub fn bytes(count: u64) -> String {
    let units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let step = count.max(1).ilog(1024);
    let value = count as f64 / 1024f64.powi(step as i32);
    let decimals = usize::from(step > 0 && value < 100.0);
    format!("{value:.decimals$} {}", units[step as usize])
}

pub fn percent(part: u64, whole: u64) -> String {
    match whole {
        0 => "-".to_owned(),
        _ => format!("{:.1}%", 100.0 * part as f64 / whole as f64),
    }
}

pub fn seconds(count: u64) -> String {
    match count {
        ..60 => format!("{count}s"),
        60..3600 => format!("{}m {}s", count / 60, count % 60),
        3600..86_400 => format!("{}h {}m", count / 3600, count % 3600 / 60),
        _ => format!("{}d {}h", count / 86_400, count % 86_400 / 3600),
    }
}

pub fn microseconds(count: u64) -> String {
    match count {
        ..1000 => format!("{count} µs"),
        1000..1_000_000 => format!("{:.1} ms", count as f64 / 1e3),
        _ => format!("{:.1} s", count as f64 / 1e6),
    }
}

/// A volume's dirty data, and how long it would take to drain.
pub fn dirty(v: &VolumeStatus) -> String {
    let dirty = bytes(v.dirty_bytes);
    match v.drain_seconds {
        Some(time) if v.dirty_bytes > 0 => {
            let (time, rate) = (seconds(time), bytes(v.destage_bytes_per_second));
            format!("{dirty}, {time} to drain at {rate}/s")
        }
        _ => dirty,
    }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The word that stands for `value` among the choices of a setting.
pub fn word<T: PartialEq>(choices: &[(&'static str, T)], value: T) -> &'static str {
    let choice = choices.iter().find(|(_, choice)| *choice == value);
    choice.map_or("?", |(word, _)| word)
}

/// Lines with their columns aligned.
pub fn table<const N: usize>(rows: &[[String; N]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths);
        let line: String = cells
            .map(|(cell, width)| format!("{cell:width$}  "))
            .collect();
        line.trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
