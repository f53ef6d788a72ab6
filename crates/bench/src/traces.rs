//! Finding traces, and running `hotplate sim` on them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hotplate_sim::Trace;
use serde_json::Value;

use crate::bench::Bench;
use crate::process::{command, output};

/// `path` itself, or the compressed files in it.
pub fn traces_in(path: &Path) -> Result<Vec<PathBuf>> {
    if path.is_file() {
        return Ok(vec![path.to_owned()]);
    }
    let entries = fs::read_dir(path).with_context(|| format!("cannot list {}", path.display()))?;
    let mut paths: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| path.extension().is_some_and(|e| e == "zst" || e == "gz"));
    ensure!(
        !paths.is_empty(),
        "{} has no .zst or .gz traces",
        path.display()
    );
    paths.sort();
    Ok(paths)
}

/// By its file name up to the first dot.
pub fn find(folder: &Path, name: &str) -> Result<PathBuf> {
    let entries = folder
        .read_dir()
        .with_context(|| format!("cannot list {}", folder.display()))?;
    let named = |path: &PathBuf| path.file_prefix().is_some_and(|prefix| prefix == name);
    let path = entries
        .flatten()
        .map(|entry| entry.path())
        .filter(named)
        .min();
    path.with_context(|| format!("{} has no trace `{name}`", folder.display()))
}

/// A fifth of the footprint, an eighth of it as DRAM. For `serve` and `sim` alike.
pub fn cache_flags(trace: &Trace) -> String {
    let eighth = (trace.summary().footprint_bytes as f64 / f64::from(40 << 20)).round();
    let dram = eighth.max(4.0) as u64;
    format!("--dram {dram}M --flash-size {}M", 7 * dram)
}

/// The first run of `hotplate sim --json`.
pub fn sim(bench: &Bench, trace: &Path, flags: &str) -> Result<Value> {
    let mut sim = command(&bench.hotplate);
    sim.args(["sim", "--json"]).arg(trace);
    let mut report: Value = serde_json::from_str(&output(sim.args(flags.split_whitespace()))?)?;
    Ok(report["runs"][0].take())
}
