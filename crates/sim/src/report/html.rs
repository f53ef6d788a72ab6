//! A report as one self-contained page.

use std::fmt;

use hotplate_policy::PolicyName;

use super::Report;
use super::chart::{Chart, Series, Unit};
use super::table::HEADINGS;
use crate::Run;

/// A chart's title, unit and figure, and whether the figure exists with no cache.
type Curve = (&'static str, Unit, fn(&Run) -> f64, bool);

#[rustfmt::skip]
const CURVES: [Curve; 4] = [
    ("Read misses", Unit::Ratio, |run| run.read_miss_ratio, false),
    ("Mean latency", Unit::Micros, |run| run.mean_latency_us, true),
    ("Flash wear: bytes written", Unit::Bytes, |run| run.flash_written_bytes as f64, false),
    ("Origin traffic: bytes read and written", Unit::Bytes,
        |run| (run.origin_read_bytes + run.origin_written_bytes) as f64, true),
];

impl Report {
    /// A page that needs nothing else, with curves by cache size.
    pub fn html(&self) -> String {
        Page(self).to_string()
    }
}

struct Page<'a>(pub &'a Report);

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

impl Page<'_> {
    fn series(&self) -> Vec<Series<'_>> {
        let of_policy = |(style, policy): (usize, PolicyName)| {
            let runs = self.0.runs.iter();
            let mut runs: Vec<&Run> = runs.filter(|run| run.policy == policy.as_str()).collect();
            runs.sort_by_key(|run| run.flash_bytes);
            (!runs.is_empty()).then_some(Series { style, runs })
        };
        let policies = PolicyName::ALL.iter().copied().enumerate();
        policies.filter_map(of_policy).collect()
    }
}

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (report, series) = (self.0, self.series());
        let name = &report.trace.name;
        let name = escape(name.rsplit('/').next().unwrap_or(name));
        writeln!(
            f,
            "<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>\n\
             <meta name='viewport' content='width=device-width, initial-scale=1'>\n\
             <title>hotplate sim: {name}</title>\n<style>\n{}</style></head><body>\n\
             <h1>What a cache would do for {name}</h1>\n<p>{}.</p>",
            include_str!("page.css"),
            report.description()
        )?;
        writeln!(f, "<div class='legend'>")?;
        for series in &series {
            writeln!(
                f,
                "<span><svg viewBox='0 0 30 12'><g style='color: {}'><polyline points='0,6 30,6'/>\
                 <path d='{}'/></g></svg>{}</span>",
                series.colour(),
                series.marker(15.0, 6.0),
                series.runs[0].policy
            )?;
        }
        writeln!(f, "</div><div class='charts'>")?;
        for (title, unit, figure, has_baseline) in CURVES {
            let chart = Chart {
                title,
                unit,
                figure,
                series: &series,
                baseline: has_baseline.then(|| figure(&report.baseline)),
            };
            chart.fmt(f)?;
        }
        writeln!(f, "</div><div class='table'><table>")?;
        writeln!(f, "<tr><th>{}</th></tr>", HEADINGS.join("</th><th>"))?;
        for row in report.rows() {
            writeln!(f, "<tr><td>{}</td></tr>", row.join("</td><td>"))?;
        }
        writeln!(f, "</table></div>")?;
        for note in &report.notes {
            writeln!(f, "<p>{}</p>", escape(note))?;
        }
        writeln!(f, "</body></html>")
    }
}
