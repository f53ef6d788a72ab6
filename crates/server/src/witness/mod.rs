//! Reading the witnesses that origins carry, and keeping them in step with the state folder.

mod place;
mod post;

use anyhow::Result;
use hotplate_device::Likeness;

pub use post::Post;

use crate::config::DeviceSpec;
use crate::devices::{Devices, Opened, Use};
use crate::trust::Statement;
use std::sync::Arc;

/// An origin that has been asked for its witness.
pub struct Heard {
    pub statement: Statement,
    /// `None` if it can carry none.
    pub post: Option<Arc<Post>>,
    /// Its lock is held for as long as this is kept.
    origin: Option<Arc<Opened>>,
    /// It may have a witness, but was not reached.
    pub is_away: bool,
}

impl Heard {
    pub async fn from(devices: &Devices, origin: &Arc<Opened>) -> Result<Self> {
        let post = Post::open(devices.machine(), origin).await?;
        let (post, testimony) = post.unzip();
        let statement = Statement {
            origin: origin.spec.to_string(),
            fences: post.as_ref().is_some_and(|post| post.fences()),
            testimony: testimony.flatten(),
        };
        Ok(Self {
            statement,
            post,
            origin: Some(origin.clone()),
            is_away: false,
        })
    }

    /// `None` if it was not reached.
    pub fn origin(&self) -> Option<&Opened> {
        self.origin.as_deref()
    }

    /// Whether this is `origin`, and its witness has been read.
    pub fn has_witness(&self, origin: &str) -> bool {
        self.statement.origin == origin && self.statement.testimony.is_some()
    }

    /// `origin` may say why.
    pub fn nothing(origin: String) -> Self {
        let statement = Statement {
            origin,
            fences: false,
            testimony: None,
        };
        Self {
            statement,
            post: None,
            origin: None,
            is_away: false,
        }
    }

    /// Of an origin that is not being served, and may be out of reach.
    pub async fn seek(devices: &Devices, volume: &str, origin: &str, identity: &str) -> Self {
        Self::reach(
            devices,
            volume,
            origin,
            Some(identity),
            Use::WriteIfPossible,
        )
        .await
    }

    /// The same, for a command that changes nothing.
    pub async fn peek(devices: &Devices, origin: &str, identity: &str) -> Self {
        Self::reach(devices, "", origin, Some(identity), Use::Read).await
    }

    /// The same, for an origin of which nothing is recorded.
    pub async fn peek_at_stranger(devices: &Devices, origin: &str) -> Self {
        Self::reach(devices, "", origin, None, Use::Read).await
    }

    async fn reach(
        devices: &Devices,
        volume: &str,
        origin: &str,
        identity: Option<&str>,
        access: Use,
    ) -> Self {
        let Ok(spec @ (DeviceSpec::Path(_) | DeviceSpec::Rbd(_))) = origin.parse() else {
            return Self::nothing(origin.to_owned());
        };
        let heard = async {
            let opened = devices.open_origin_at(volume, &spec, access).await?;
            let is_other = identity
                .is_some_and(|identity| opened.device.info().likeness(identity) == Likeness::Other);
            anyhow::ensure!(!is_other, "now another device");
            Self::from(devices, &opened).await
        };
        heard.await.unwrap_or_else(|why| Self {
            is_away: true,
            ..Self::nothing(format!("{origin} ({})", why.root_cause()))
        })
    }
}
