//! `hotplate completions`.

use anyhow::Result;
use clap_complete::Shell;
use hotplate_server::output::say;

/// Print the script that completes hotplate's commands and flags in a shell
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hotplate completions bash > ~/.local/share/bash-completion/completions/hotplate")]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self, mut cli: clap::Command) -> Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut cli, "hotplate", &mut script);
        say(String::from_utf8(script)?.trim());
        Ok(())
    }
}
