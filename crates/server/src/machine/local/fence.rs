//! Running the operator's fence command.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

const FENCE_PATIENCE: Duration = Duration::from_secs(120);
const UNFENCED: &str = "nothing was taken over. Mend the command, or stop the old server yourself \
                        and use --assume-fenced";

/// Blocks.
pub fn run(line: &str) -> Result<()> {
    let mut shell = Command::new("/bin/sh");
    let started = shell.args(["-c", line]).stdin(Stdio::null()).spawn();
    let mut child = started.context("cannot run the fence command")?;
    let deadline = Instant::now() + FENCE_PATIENCE;
    while child.try_wait()?.is_none() {
        if Instant::now() > deadline {
            child.kill()?;
            bail!("the fence command took over {FENCE_PATIENCE:?}; {UNFENCED}");
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    let status = child.wait()?;
    ensure!(
        status.success(),
        "the fence command failed ({status}); {UNFENCED}"
    );
    Ok(())
}
