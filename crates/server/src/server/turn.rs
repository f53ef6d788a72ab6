//! One change at a time for each volume, and none during a reload.

use tokio::sync::RwLockReadGuard;

use super::Server;

#[derive(Debug, thiserror::Error)]
pub enum Declined {
    #[error("there is no volume {0}; `hotplate status` lists them")]
    Unknown(String),
    #[error("there is a volume {0} already; change it with `hotplate volume set`")]
    Exists(String),
    #[error("volume {0} is being changed; try again when that has finished")]
    Busy(String),
    #[error("volume {name} is not served: {error}")]
    Failed { name: String, error: String },
}

/// The right to change one volume.
pub(super) struct Turn<'a> {
    server: &'a Server,
    name: &'a str,
    _no_reload: RwLockReadGuard<'a, ()>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.server.catalog.lock().busy.remove(self.name);
    }
}

impl Server {
    pub(super) async fn turn<'a>(&'a self, name: &'a str) -> Result<Turn<'a>, Declined> {
        let no_reload = self.changing.read().await;
        if !self.catalog.lock().busy.insert(name.to_owned()) {
            return Err(Declined::Busy(name.to_owned()));
        }
        Ok(Turn {
            server: self,
            name,
            _no_reload: no_reload,
        })
    }
}
