//! The list of policies. Flags, help texts, the simulator and the tests all follow it.

mod cvsl;
mod dram_split;
mod fusion;
mod hosd;
mod hotplate;
mod lru;
mod recent;
mod saved;

use std::str::FromStr;

use crate::units::serde_as_text;
use crate::{BadValue, Key, PolicyName};

macro_rules! policies {
    ($($constant:ident = $description:path,)*) => {
        impl PolicyName {
            $(pub const $constant: Self = Self(&$description);)*
            pub const ALL: &[Self] = &[$(Self::$constant),*];
        }
    };
}

// The first is the default.
policies! {
    HOTPLATE = hotplate::POLICY,
    FUSION = fusion::POLICY,
    HOSD = hosd::POLICY,
    CVSL = cvsl::POLICY,
    LRU = lru::POLICY,
}

impl PolicyName {
    /// Every name, with commas between them.
    pub fn list() -> String {
        Vec::from_iter(Self::ALL.iter().map(|name| name.as_str())).join(", ")
    }
}

impl Default for PolicyName {
    fn default() -> Self {
        Self::ALL[0]
    }
}

impl FromStr for PolicyName {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let is_named = |name: &&Self| text.trim().eq_ignore_ascii_case(name.as_str());
        let named = Self::ALL.iter().find(is_named).copied();
        named.ok_or_else(|| BadValue::new(text, format!("one of {}", Self::list())))
    }
}

serde_as_text!(PolicyName);

impl Key {
    /// Its help, with the policies to choose from if it is the one that chooses.
    pub fn full_help(&self) -> String {
        match self.name {
            "policy" => format!("{}: one of {}", self.help, PolicyName::list()),
            _ => self.help.to_owned(),
        }
    }
}
