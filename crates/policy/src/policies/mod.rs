//! The list of policies. A new one is a file here and a line in `ALL` and in each `match`.

mod cvsl;
mod dram_split;
mod fusion;
mod hosd;
mod hotplate;
mod lru;
mod recent;
mod saved;

use std::fmt;
use std::str::FromStr;

use crate::destage::Rule;
use crate::units::serde_as_text;
use crate::{BadValue, Capacity, Policy, PolicySettings};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PolicyName {
    #[default]
    Hotplate,
    Fusion,
    Hosd,
    Cvsl,
    Lru,
}

impl PolicyName {
    pub const ALL: [Self; 5] = [
        Self::Hotplate,
        Self::Fusion,
        Self::Hosd,
        Self::Cvsl,
        Self::Lru,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Hotplate => "hotplate",
            Self::Fusion => "fusion",
            Self::Hosd => "hosd",
            Self::Cvsl => "cvsl",
            Self::Lru => "lru",
        }
    }

    pub(crate) fn build(self, settings: &PolicySettings, capacity: Capacity) -> Box<dyn Policy> {
        match self {
            Self::Hotplate => Box::new(hotplate::Hotplate::new(capacity)),
            Self::Fusion => Box::new(fusion::Fusion::new(settings, capacity)),
            Self::Hosd => Box::new(hosd::Hosd::new(settings, capacity)),
            Self::Cvsl => Box::new(cvsl::Cvsl::new(settings, capacity)),
            Self::Lru => Box::<lru::Lru>::default(),
        }
    }

    pub(crate) fn destage_rule(self) -> Rule {
        match self {
            Self::Hotplate => Rule::OriginIdle,
            Self::Fusion | Self::Lru => Rule::Watermarks,
            Self::Hosd => Rule::Valve,
            Self::Cvsl => Rule::Gathered,
        }
    }
}

impl FromStr for PolicyName {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let named = |name: &Self| text.trim().eq_ignore_ascii_case(name.as_str());
        Self::ALL.into_iter().find(named).ok_or_else(|| {
            let names = Self::ALL.map(Self::as_str).join(", ");
            BadValue::new(text, format!("one of {names}"))
        })
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

serde_as_text!(PolicyName);
