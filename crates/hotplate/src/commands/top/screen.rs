//! Drawing.

use hotplate_cache::VolumeStatus;
use hotplate_server::config::MODES;
use hotplate_server::output::{bytes, counted, dirty, microseconds, percent, seconds, word};
use hotplate_server::problems::problems;
use hotplate_server::status::Status;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length, Min};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::line::THICK_HORIZONTAL;
use ratatui::text::{Line, Text};
use ratatui::widgets::{
    Block, Cell, LineGauge, RenderDirection, Row, Sparkline, Table, TableState,
};

use super::history::{History, Sample};

const MAX_PROBLEMS: usize = 3;
/// After the name, with their widths. A narrow terminal loses the last ones.
const COLUMNS: [(&str, u16); 11] = [
    ("IOPS", 7),
    ("READ/S", 9),
    ("WRITE/S", 9),
    ("HITS", 6),
    ("CACHED", 9),
    ("DIRTY", 9),
    ("READ P99", 9),
    ("DESTAGE/S", 9),
    ("PRIO", 4),
    ("CLIENTS", 7),
    ("MODE", 13),
];

pub struct Screen {
    history: History,
    table: TableState,
    is_connected: bool,
}

impl Screen {
    pub fn new(history: History) -> Self {
        Self {
            history,
            table: TableState::new().with_selected(0),
            is_connected: true,
        }
    }

    /// `None` if the server did not answer.
    pub fn update(&mut self, status: Option<Status>) {
        self.is_connected = status.is_some();
        if let Some(status) = status {
            self.history.add(status);
        }
    }

    pub fn select(&mut self, step: isize) {
        let row = self
            .table
            .selected()
            .unwrap_or(0)
            .saturating_add_signed(step);
        let last = self.history.status.cache.volumes.len().saturating_sub(1);
        self.table.select(Some(row.min(last)));
    }

    pub fn draw(&mut self, frame: &mut Frame<'_>) {
        self.select(0);
        let mut problems = problems(&self.history.status);
        if !self.is_connected {
            problems.insert(
                0,
                "the server does not answer; these figures are old".into(),
            );
        }
        problems.truncate(MAX_PROBLEMS);
        let graphs_height = (frame.area().height / 2).clamp(6, 16);
        let heights = [
            Length(4),
            Length(problems.len() as u16),
            Min(2),
            Length(graphs_height),
            Length(1),
        ];
        let [header, alerts, volumes, graphs, keys] = Layout::vertical(heights).areas(frame.area());
        self.draw_header(frame, header);
        frame.render_widget(Text::from_iter(problems).red().bold(), alerts);
        self.draw_volumes(frame, volumes);
        let selected = self.table.selected().unwrap_or(0);
        if let Some(volume) = self.history.status.cache.volumes.get(selected) {
            self.draw_graphs(frame, graphs, volume);
        }
        frame.render_widget("↑↓ choose a volume   q quit".dim(), keys);
    }

    fn draw_header(&self, frame: &mut Frame<'_>, area: Rect) {
        let Status { cache, server } = &self.history.status;
        let [title, dram, flash, _] = Layout::vertical([Length(1); 4]).areas(area);
        let clients = cache.volumes.iter().map(|v| v.clients.len()).sum();
        let mirror = cache
            .mirror
            .as_ref()
            .map(hotplate_server::mirror::state_in_words);
        let mirror = mirror.map_or(String::new(), |state| format!(", mirror {state}"));
        let summary = format!(
            "  up {}, {}, {}, flash wear {}/s{mirror}",
            seconds(server.uptime_seconds),
            counted(cache.volumes.len(), "volume"),
            counted(clients, "client"),
            bytes(self.history.flash_written_per_second)
        );
        frame.render_widget(Line::from(vec!["hotplate".bold(), summary.into()]), title);
        let gauge = |name: &str, used: u64, all: u64| {
            LineGauge::default()
                .label(format!("{name:5} {:>9} of {:9}", bytes(used), bytes(all)))
                .ratio((used as f64 / all.max(1) as f64).min(1.0))
                .filled_symbol(THICK_HORIZONTAL)
                .filled_style(Color::Cyan)
                .unfilled_style(Color::DarkGray)
        };
        frame.render_widget(gauge("DRAM", cache.dram_used_bytes, cache.dram_bytes), dram);
        if server.flash.is_some() {
            frame.render_widget(
                gauge("flash", cache.flash_used_bytes, cache.flash_bytes),
                flash,
            );
        }
    }

    fn draw_volumes(&mut self, frame: &mut Frame<'_>, area: Rect) {
        let volumes = &self.history.status.cache.volumes;
        let longest = volumes.iter().map(|v| v.name.len()).max().unwrap_or(0);
        let mut widths = vec![longest.clamp(6, 24) as u16];
        for (_, width) in COLUMNS {
            // Each column is followed by a space, and the marker takes two.
            if widths.iter().map(|width| width + 1).sum::<u16>() + 2 + width > area.width {
                break;
            }
            widths.push(width);
        }
        let row = |name: &str, cells: [String; 11]| {
            let cells = cells.map(|cell| Cell::from(Line::from(cell).right_aligned()));
            Row::new(
                [Cell::from(name.to_owned())]
                    .into_iter()
                    .chain(cells)
                    .take(widths.len()),
            )
        };
        let rows = volumes
            .iter()
            .map(|v| row(&v.name, figures(v, self.history.latest(&v.name))));
        let table = Table::new(rows, widths.clone())
            .header(row("VOLUME", COLUMNS.map(|(name, _)| name.to_owned())).bold())
            .highlight_symbol("> ")
            .row_highlight_style(Style::new().reversed());
        frame.render_stateful_widget(table, area, &mut self.table);
    }

    fn draw_graphs(&self, frame: &mut Frame<'_>, area: Rect, volume: &VolumeStatus) {
        let (name, now) = (&volume.name, self.history.latest(&volume.name));
        let graph = |title: String, color: Color, value: fn(&Sample) -> u64| {
            Sparkline::default()
                .block(
                    Block::bordered()
                        .title(format!(" {title} "))
                        .border_style(Color::Reset),
                )
                .data(self.history.samples(name).map(value))
                .direction(RenderDirection::RightToLeft)
                .style(color)
        };
        let hit_percent = |s: &Sample| 100 * s.read_hits / s.read_blocks.max(1);
        let hits = percent(now.read_hits, now.read_blocks);
        let graphs = [
            graph(
                format!("{name}: {} requests/s", now.requests),
                Color::Cyan,
                |s| s.requests,
            ),
            graph(format!("read hits {hits}"), Color::Green, hit_percent).max(100),
            graph(format!("dirty {}", dirty(volume)), Color::Yellow, |s| {
                s.dirty_bytes
            }),
            graph(
                format!("destaging {}/s", bytes(now.destaged_bytes)),
                Color::Magenta,
                |s| s.destaged_bytes,
            ),
        ];
        let halves = Layout::vertical([Fill(1); 2]).areas::<2>(area);
        let quarters = halves.map(|half| Layout::horizontal([Fill(1); 2]).areas::<2>(half));
        for (graph, area) in graphs.into_iter().zip(quarters.into_iter().flatten()) {
            frame.render_widget(graph, area);
        }
    }
}

/// In the order of `COLUMNS`.
fn figures(volume: &VolumeStatus, now: Sample) -> [String; 11] {
    [
        now.requests.to_string(),
        bytes(now.read_bytes),
        bytes(now.written_bytes),
        percent(now.read_hits, now.read_blocks),
        bytes(volume.cached_bytes),
        bytes(volume.dirty_bytes),
        microseconds(volume.read_latency.p99_us),
        bytes(now.destaged_bytes),
        volume.priority.to_string(),
        volume.clients.len().to_string(),
        word(&MODES, volume.mode).to_owned(),
    ]
}
