//! `hotplate top`.

mod history;
mod screen;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hotplate_policy::Span;
use hotplate_server::admin::Client;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use super::Common;
use history::History;
use screen::Screen;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
/// Keys are not read while the server is waited for.
const PATIENCE: Duration = Duration::from_secs(2);

/// Watch the running server
///
/// The arrow keys choose the volume that the graphs show; q quits.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hotplate top --interval 2s")]
pub struct Top {
    /// Time between updates
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: Span,
}

impl Top {
    pub async fn run(self, common: Common) -> Result<()> {
        let client = common.client().await?;
        ensure!(
            io::stdout().is_terminal(),
            "top needs a terminal; in a script use `hotplate status --json`"
        );
        let screen = Screen::new(History::new(client.status().await?));
        let mut terminal = ratatui::try_init()?;
        let watched = self.watch(&client, &mut terminal, screen).await;
        ratatui::restore();
        watched
    }

    async fn watch(
        &self,
        client: &Client,
        terminal: &mut DefaultTerminal,
        mut screen: Screen,
    ) -> Result<()> {
        let interval = self.interval.0.max(SHORTEST_INTERVAL);
        let mut updated = Instant::now();
        loop {
            terminal.draw(|frame| screen.draw(frame))?;
            if !event::poll(interval.saturating_sub(updated.elapsed()))? {
                let answer = tokio::time::timeout(PATIENCE, client.status()).await;
                screen.update(answer.ok().and_then(Result::ok));
                updated = Instant::now();
            } else if let Event::Key(key) = event::read()? {
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                    KeyCode::Down | KeyCode::Char('j') => screen.select(1),
                    KeyCode::Up | KeyCode::Char('k') => screen.select(-1),
                    KeyCode::PageDown => screen.select(10),
                    KeyCode::PageUp => screen.select(-10),
                    _ => {}
                }
            }
        }
    }
}
