//! JSON that is kept on an origin or an image, with the version of its format beside it.

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    content: T,
}

pub struct Format {
    pub version: u32,
    /// What to do about a text that cannot be understood.
    pub if_damaged: &'static str,
}

impl Format {
    pub fn encode(&self, content: &impl Serialize) -> Result<String> {
        let version = self.version;
        Ok(serde_json::to_string(&Envelope { version, content })?)
    }

    pub fn decode<T: DeserializeOwned>(&self, text: &[u8]) -> Result<T> {
        self.decode_or_upgrade(text, |same: T| same)
    }

    /// `upgrade` is for version 1.
    pub fn decode_or_upgrade<Old: DeserializeOwned, T: DeserializeOwned>(
        &self,
        text: &[u8],
        upgrade: impl FnOnce(Old) -> T,
    ) -> Result<T> {
        let damaged = || format!("it is damaged; {}", self.if_damaged);
        let Envelope { version, content } = serde_json::from_slice(text).with_context(damaged)?;
        ensure!(
            version <= self.version,
            "it has a newer format ({version}) than this hotplate reads; upgrade hotplate"
        );
        match version {
            ..=1 => serde_json::from_value(content).map(upgrade),
            _ => serde_json::from_value(content),
        }
        .with_context(damaged)
    }
}
