//! `hotplate manual`, with which a package gets its manual pages.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, italic, roman};
use hotplate_server::config::{CacheConfig, Section, ServerConfig, TargetConfig, VolumeConfig};

const SOURCE: &str = concat!("hotplate ", env!("CARGO_PKG_VERSION"));
/// What follows the generated part of the main page.
const MAIN_PAGE_END: &str = include_str!("manual/hotplate.1.in");
/// Has `@KEYS@` where the keys go.
const CONFIGURATION_PAGE: &str = include_str!("manual/hotplate.toml.5.in");

/// Write the manual pages into a folder
#[derive(clap::Args)]
#[command(hide = true, after_help = "Example:\n  hotplate manual /tmp/pages")]
pub struct Manual {
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

impl Manual {
    pub fn run(self, cli: clap::Command) -> Result<()> {
        let mut command = cli.disable_help_subcommand(true);
        command.build();
        let written = fs::create_dir_all(&self.folder)
            .and_then(|()| fs::write(self.folder.join("hotplate.toml.5"), configuration_page()))
            .and_then(|()| write_pages(&command, &self.folder));
        written.with_context(|| format!("cannot write to {}", self.folder.display()))
    }
}

fn write_pages(command: &Command, folder: &Path) -> std::io::Result<()> {
    // The generator would run the examples together, and list every flag in the synopsis.
    let usage = command.clone().render_usage().to_string();
    let usage = usage.trim_start_matches("Usage: ").to_owned();
    let bare = command.clone().after_help(None).override_usage(usage);
    let (man, mut page) = (Man::new(bare).source(SOURCE), Vec::new());
    man.render(&mut page)?;
    examples(command).to_writer(&mut page)?;
    page.extend(match command.get_name() {
        "hotplate" => MAIN_PAGE_END.bytes(),
        _ => ".SH SEE ALSO\n.BR hotplate (1),\n.BR hotplate.toml (5)\n".bytes(),
    });
    fs::write(folder.join(man.get_filename()), page)?;
    let mut shown = command.get_subcommands().filter(|c| !c.is_hide_set());
    shown.try_for_each(|command| write_pages(command, folder))
}

fn examples(command: &Command) -> Roff {
    let help = command.get_after_help().unwrap_or_default().to_string();
    let (notes, examples) = help.split_once("Example").unwrap_or((&help, ""));
    let mut roff = Roff::new();
    if !notes.trim().is_empty() {
        roff.control("SH", ["NOTES"]).text([roman(notes.trim())]);
    }
    roff.control("SH", ["EXAMPLES"]).control("nf", []);
    for example in examples.lines().skip(1) {
        roff.text([roman(example.trim())]);
    }
    roff.control("fi", []);
    roff
}

fn configuration_page() -> String {
    let mut roff = Roff::new();
    for (heading, keys) in [
        ("At the top of the file", ServerConfig::keys()),
        ("Under [cache]", CacheConfig::keys()),
        ("Under each [[volume]]", VolumeConfig::keys()),
        ("Under each [[target]]", TargetConfig::keys()),
    ] {
        roff.control("SS", [heading]);
        for key in keys {
            roff.control("TP", [])
                .text([bold(key.name), roman(" = "), italic(key.value_name)])
                .text([roman(key.full_help())]);
        }
    }
    CONFIGURATION_PAGE
        .replace("@SOURCE@", SOURCE)
        .replace("@KEYS@\n", &roff.render())
}
