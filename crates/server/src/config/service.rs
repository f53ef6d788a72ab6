//! How the commands of an installed hotplate find its service.

use std::env;
use std::path::{Path, PathBuf};

use super::file;

const CONFIG: &str = "/etc/hotplate/hotplate.toml";
const STATE_DIR: &str = "/var/lib/hotplate";

/// The service's state folder, unless a server has been run from the working folder.
pub fn state_dir() -> Option<PathBuf> {
    let is_meant = is_installed() && !Path::new(DEFAULT_STATE_DIR).exists();
    let has_service = [CONFIG, STATE_DIR].iter().any(|p| Path::new(p).exists());
    (is_meant && has_service).then(|| {
        // `status` must work while the file is being edited.
        let tables = file::read(CONFIG.as_ref()).unwrap_or_default();
        let configured = tables.server.get("state_dir");
        configured.map_or(STATE_DIR, String::as_str).into()
    })
}

/// For a file that names none. The service's is the same wherever a command is run from.
pub fn default_state_dir(file: Option<&Path>) -> &'static Path {
    let real = |path: &Path| path.canonicalize().ok();
    let is_the_services = file
        .and_then(real)
        .is_some_and(|file| Some(file) == real(CONFIG.as_ref()));
    Path::new(if is_the_services {
        STATE_DIR
    } else {
        DEFAULT_STATE_DIR
    })
}

/// A build that is being tried or tested must never drain or abandon the service's volumes.
fn is_installed() -> bool {
    let folders = ["/usr/bin", "/usr/local/bin"].map(|folder| Some(Path::new(folder)));
    env::current_exe().is_ok_and(|program| folders.contains(&program.parent()))
}

const DEFAULT_STATE_DIR: &str = "hotplate-data";
