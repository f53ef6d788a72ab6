//! A chart of horizontal bars, as SVG.

use std::path::Path;
use std::{fmt, fs};

use anyhow::{Context, Result};

const LABEL_WIDTH: f64 = 390.0;
const BAR_WIDTH: f64 = 300.0;
const VALUE_WIDTH: f64 = 70.0;
const TOP: f64 = 52.0;
const ROW: f64 = 22.0;

pub struct Chart<'a> {
    pub title: &'a str,
    /// What the lengths, colours and marks mean.
    pub legend: &'a str,
    pub bars: Vec<Bar>,
}

pub struct Bar {
    pub label: String,
    pub value: f64,
    /// A figure to compare with, drawn as a stroke across the bar.
    pub mark: Option<f64>,
    pub tone: Tone,
}

#[derive(Clone, Copy)]
pub enum Tone {
    Good,
    Bad,
    Plain,
}

impl Chart<'_> {
    /// Does nothing without a path.
    pub fn save(&self, path: Option<&Path>) -> Result<()> {
        let Some(path) = path else { return Ok(()) };
        fs::write(path, self.to_string())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = LABEL_WIDTH + BAR_WIDTH + VALUE_WIDTH;
        let height = TOP + ROW * self.bars.len() as f64 + 8.0;
        let lengths = (self.bars.iter()).flat_map(|bar| bar.mark.into_iter().chain([bar.value]));
        let scale = BAR_WIDTH / lengths.fold(f64::MIN_POSITIVE, f64::max);
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
<text x="8" y="20" font-size="14" font-weight="bold">{}</text>
<text x="8" y="38" fill="dimgray">{}</text>"#,
            escape(self.title),
            escape(self.legend)
        )?;
        for (row, bar) in self.bars.iter().enumerate() {
            let (y, length) = (TOP + ROW * row as f64, bar.value * scale);
            let colour = match bar.tone {
                Tone::Good => "steelblue",
                Tone::Bad => "darkorange",
                Tone::Plain => "silver",
            };
            let digits = if bar.value < 100.0 { 2 } else { 0 };
            writeln!(
                f,
                r#"<g transform="translate({LABEL_WIDTH} {y})"><text x="-8" y="12" text-anchor="end">{}</text><rect width="{length:.1}" height="15" fill="{colour}"/>"#,
                escape(&bar.label)
            )?;
            let mark = bar.mark.map(|mark| mark * scale);
            if let Some(mark) = mark {
                write!(
                    f,
                    r#"<path d="M{mark:.1} -2v19" stroke="black" stroke-width="2"/>"#
                )?;
            }
            let end = length.max(mark.unwrap_or(0.0)) + 6.0;
            writeln!(
                f,
                r#"<text x="{end:.1}" y="12">{:.digits$}</text></g>"#,
                bar.value
            )?;
        }
        writeln!(f, "</svg>")
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_bar_or_mark_sets_the_scale() {
        let bars = vec![Bar {
            label: "a < b".into(),
            value: 1.0,
            mark: Some(3.0),
            tone: Tone::Bad,
        }];
        let (title, legend) = ("", "");
        let svg = Chart {
            title,
            legend,
            bars,
        }
        .to_string();
        for part in ["a &lt; b", r#"<rect width="100.0""#, "M300.0 "] {
            assert!(svg.contains(part), "{part} is not in {svg}");
        }
    }
}
