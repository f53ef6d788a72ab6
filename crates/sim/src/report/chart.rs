//! One figure of every run against its flash size, as SVG.

use std::collections::BTreeSet;
use std::fmt;

use super::units::{bytes, short};
use crate::Run;

const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 300.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 10.0;
const TOP: f64 = 18.0;
const BOTTOM: f64 = HEIGHT - 46.0;
/// Between the ends of the axis and the outermost points.
const INSET: f64 = 26.0;
const LABEL_WIDTH: f64 = 54.0;

/// Circle, square, triangle, diamond and inverted triangle, so that colour is not needed.
const MARKERS: [&str; 5] = [
    "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "m-3.5-3.5h7v7h-7z",
    "m0-5l4.5 8h-9z",
    "m0-5l5 5l-5 5l-5-5z",
    "m0 5l4.5-8h-9z",
];

#[derive(Clone, Copy)]
pub(super) enum Unit {
    Ratio,
    Micros,
    Bytes,
}

impl Unit {
    /// The unit in which to label values up to `top`, and its size.
    fn fitting(self, top: f64) -> (&'static str, f64) {
        let units: &[(&str, f64)] = match self {
            Self::Ratio => &[("%", 0.01)],
            Self::Micros => &[(" µs", 1.0), (" ms", 1e3), (" s", 1e6)],
            Self::Bytes => &[
                (" KiB", 1024.0),
                (" MiB", (1u64 << 20) as f64),
                (" GiB", (1u64 << 30) as f64),
                (" TiB", (1u64 << 40) as f64),
            ],
        };
        let fitting = units.iter().rfind(|(_, size)| top >= *size);
        *fitting.unwrap_or(&units[0])
    }
}

/// The runs of one policy, by flash size.
pub(super) struct Series<'a> {
    /// Picks the colour and the marker.
    pub style: usize,
    pub runs: Vec<&'a Run>,
}

impl Series<'_> {
    pub fn colour(&self) -> String {
        // These can be told apart with any kind of colour blindness.
        const FIRST: [&str; 5] = ["#d55e00", "#1f83c4", "#009e73", "#cc79a7", "#8a8f98"];
        let further = || format!("hsl({} 60% 45%)", self.style * 137 % 360);
        FIRST
            .get(self.style)
            .map_or_else(further, |&colour| colour.into())
    }

    pub fn marker(&self, x: f64, y: f64) -> String {
        format!("M{x:.1} {y:.1}{}", MARKERS[self.style % MARKERS.len()])
    }
}

pub(super) struct Chart<'a> {
    pub title: &'a str,
    pub unit: Unit,
    pub figure: fn(&Run) -> f64,
    pub series: &'a [Series<'a>],
    /// The figure with no cache.
    pub baseline: Option<f64>,
}

/// Where each size lies, on a logarithmic axis. No flash at all comes a step before the smallest.
fn place_sizes(sizes: &BTreeSet<u64>) -> impl Fn(u64) -> f64 + use<> {
    let smallest = sizes.iter().find(|&&size| size > 0).map_or(1, |&size| size);
    let log = move |size: u64| (size as f64).max(smallest as f64 / 2.0).log2();
    let low = sizes.first().map_or(0.0, |&size| log(size));
    let span = sizes.last().map_or(0.0, |&size| log(size)) - low;
    move |size| {
        let share = if span > 0.0 {
            (log(size) - low) / span
        } else {
            0.5
        };
        LEFT + INSET + share * (RIGHT - LEFT - 2.0 * INSET)
    }
}

/// 1, 2 or 5 times a power of ten, of which at most five reach `top`.
fn round_step(top: f64) -> f64 {
    let power = 10f64.powf((top / 5.0).log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    (steps.find(|step| step * 5.0 >= top)).unwrap_or(10.0 * power)
}

impl fmt::Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = || self.series.iter().flat_map(|series| &series.runs);
        let figures = runs().map(|run| (self.figure)(run)).chain(self.baseline);
        let highest = figures.fold(0.0, f64::max);
        let (unit, scale) = self.unit.fitting(highest);
        let top = (highest / scale).max(0.1);
        let step = round_step(top);
        let steps = (top / step - 1e-9).ceil();
        let y = |value: f64| BOTTOM - value / scale / (steps * step) * (BOTTOM - TOP);
        let sizes: BTreeSet<u64> = runs().map(|run| run.flash_bytes).collect();
        let x = place_sizes(&sizes);

        let title = self.title;
        write!(f, "<figure><figcaption>{title}</figcaption>")?;
        writeln!(
            f,
            "<svg viewBox='0 0 {WIDTH} {HEIGHT}' role='img' aria-label='{title} by flash size'>"
        )?;
        for tick in (0..=steps as u32).map(|n| f64::from(n) * step) {
            let (y, label) = (y(tick * scale), short(tick));
            write!(f, "<path class='grid' d='M{LEFT} {y:.1}H{RIGHT}'/>")?;
            writeln!(
                f,
                "<text class='end' x='{LEFT}' dx='-8' y='{y:.1}' dy='4'>{label}{unit}</text>"
            )?;
        }
        let size_name = |size| {
            if size == 0 {
                "none".into()
            } else {
                bytes(size)
            }
        };
        let mut free_from = 0.0;
        for &size in &sizes {
            let (x, name) = (x(size), size_name(size));
            write!(f, "<path class='grid' d='M{x:.1} {BOTTOM}v5'/>")?;
            if x >= free_from {
                writeln!(f, "<text x='{x:.1}' y='{BOTTOM}' dy='19'>{name}</text>")?;
                free_from = x + LABEL_WIDTH;
            }
        }
        let middle = (LEFT + RIGHT) / 2.0;
        writeln!(
            f,
            "<text x='{middle}' y='{BOTTOM}' dy='39'>flash size</text>"
        )?;
        if let Some(y) = self.baseline.map(y) {
            write!(f, "<path class='baseline' d='M{LEFT} {y:.1}H{RIGHT}'/>")?;
            writeln!(
                f,
                "<text class='end' x='{RIGHT}' y='{y:.1}' dy='-5'>no cache</text>"
            )?;
        }
        // The first policy is drawn last, on top.
        for series in self.series.iter().rev() {
            let point = |run: &Run| (x(run.flash_bytes), y((self.figure)(run)));
            write!(
                f,
                "<g style='color: {}'><polyline points='",
                series.colour()
            )?;
            for (x, y) in series.runs.iter().map(|run| point(run)) {
                write!(f, "{x:.1},{y:.1} ")?;
            }
            writeln!(f, "'/>")?;
            for run in &series.runs {
                let (x, y) = point(run);
                let (marker, size) = (series.marker(x, y), size_name(run.flash_bytes));
                let (policy, value) = (&run.policy, short((self.figure)(run) / scale));
                writeln!(
                    f,
                    "<path d='{marker}'><title>{policy}, {size}: {value}{unit}</title></path>"
                )?;
            }
            writeln!(f, "</g>")?;
        }
        writeln!(f, "</svg></figure>")
    }
}
