//! Checks of the values that several sections have.

use anyhow::{Result, ensure};
use hotplate_net::AllowList;

use super::section::items;

/// The one volume that flags make.
pub const FLAG_VOLUME: &str = "disk0";

pub fn volume_name(text: &str) -> Result<String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    ensure!(
        text.len() <= MAX_NAME_LEN
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.chars().all(is_allowed),
        "expected up to {MAX_NAME_LEN} letters, digits, `-`, `_` and `.`, starting with a letter \
         or digit, not `{}`",
        text.escape_debug()
    );
    Ok(text.to_owned())
}

pub fn allow_list(text: &str) -> Result<AllowList> {
    let list = AllowList::parse(items(text))?;
    // It could be meant as "nobody", and would act as "anybody".
    ensure!(
        !list.is_empty(),
        "the list is empty; leave it out to allow any address"
    );
    Ok(list)
}

pub(crate) const MAX_NAME_LEN: usize = 64;
