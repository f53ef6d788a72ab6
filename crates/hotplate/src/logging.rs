//! The log, on standard error: as text, as the journal wants it, or as JSON.

use std::fmt;
use std::io;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level};
use tracing_subscriber::Registry;
use tracing_subscriber::fmt::format::{DefaultFields, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};

use crate::commands::COMMON;

#[derive(clap::Args)]
#[command(next_help_heading = COMMON)]
pub struct Logging {
    /// How much is logged; debug adds each iSCSI login
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info")]
    #[arg(env = "HOTPLATE_LOG_LEVEL", hide_env_values = true)]
    #[arg(value_parser = level(), ignore_case = true)]
    log_level: LevelFilter,
    /// With json, each line of the log is one object
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    #[arg(env = "HOTPLATE_LOG_FORMAT", hide_env_values = true)]
    log_format: Format,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

fn level() -> impl TypedValueParser<Value = LevelFilter> {
    PossibleValuesParser::new(["off", "error", "warn", "info", "debug"])
        .try_map(|word| word.parse())
}

impl Logging {
    pub fn start(&self) {
        let log = tracing_subscriber::fmt()
            .with_max_level(self.log_level)
            .with_writer(io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            Format::Json => log.json().flatten_event(true).init(),
            Format::Text if hotplate_server::systemd::logs_to_journal() => {
                log.event_format(Journal).init()
            }
            Format::Text => log.init(),
        }
        hotplate_server::report::set_log_is_json(self.log_format == Format::Json);
    }
}

/// The journal has its own clock, and takes the level from a prefix (sd-daemon(3)).
struct Journal;

impl FormatEvent<Registry, DefaultFields> for Journal {
    fn format_event(
        &self,
        context: &FmtContext<'_, Registry, DefaultFields>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        text.lines()
            .try_for_each(|line| writeln!(writer, "<{priority}>{line}"))
    }
}
