//! What a user can choose about a volume's caching decisions.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::rule::Rule;
use crate::units::{Text, Value, serde_as_text};
use crate::{Auto, BadValue, Capacity, Limit, Percent, Policy, Rate, Size, Span, Switch};

/// One setting. `name` is its configuration key, and with dashes for underscores its flag.
#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub name: &'static str,
    /// The placeholder for its value in usage text.
    pub value_name: &'static str,
    pub help: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SettingError {
    #[error("unknown setting `{0}`")]
    UnknownKey(String),
    #[error("{key}: {problem}")]
    Invalid {
        key: &'static str,
        problem: BadValue,
    },
    #[error("{low} must not be above {high}")]
    Crossed { low: String, high: String },
}

/// All that there is to say about a policy, which its own file says.
pub(crate) struct Description {
    pub name: &'static str,
    pub build: fn(&PolicySettings, Capacity) -> Box<dyn Policy>,
    pub destaging: Rule,
    /// What `destage_on_logout = auto` means.
    pub destages_on_logout: bool,
}

#[derive(Clone, Copy)]
pub struct PolicyName(pub(crate) &'static Description);

impl PolicyName {
    pub fn as_str(self) -> &'static str {
        self.0.name
    }
}

impl PartialEq for PolicyName {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl fmt::Debug for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for PolicyName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Declares each setting once: field, default, help, and the values allowed.
macro_rules! settings {
    ($(
        #[doc = $help:literal]
        $key:ident($value_name:literal): $type:ty = $default:expr
        $(, $allowed:expr => $expected:literal)?;
    )*) => {
        /// Serialised as a map from key to text; missing keys take their defaults.
        #[derive(Clone, Debug, PartialEq)]
        pub struct PolicySettings {
            $(#[doc = $help] pub $key: $type,)*
        }

        impl Default for PolicySettings {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }

        impl PolicySettings {
            pub const KEYS: &[Key] = &[$(Key {
                name: stringify!($key),
                value_name: $value_name,
                help: $help.trim_ascii(),
            },)*];

            /// Changes one setting, or nothing on an error. Call `validate` after the last.
            pub fn set(&mut self, key: &str, text: &str) -> Result<(), SettingError> {
                match key {
                    $(stringify!($key) => {
                        let invalid =
                            |problem| SettingError::Invalid { key: stringify!($key), problem };
                        let value = <$type as Value>::parse(text).map_err(invalid)?;
                        $(
                            let allowed: fn($type) -> bool = $allowed;
                            if !allowed(value) {
                                return Err(invalid(BadValue::new(text, $expected)));
                            }
                        )?
                        self.$key = value;
                    })*
                    _ => return Err(SettingError::UnknownKey(key.to_owned())),
                }
                Ok(())
            }

            /// A setting as text that `set` accepts.
            pub fn get(&self, key: &str) -> Option<String> {
                match key {
                    $(stringify!($key) => Some(self.$key.to_string()),)*
                    _ => None,
                }
            }
        }
    };
}

settings! {
    /// What is admitted, kept and destaged
    policy("NAME"): PolicyName = PolicyName::default();
    /// Reading ahead: adaptive, fixed:SIZE, multiple:N or off
    prefetch("KIND"): Prefetch = Prefetch::Adaptive;
    /// A sequential stream bypasses flash once it is this long, or off
    sequential_cutoff("SIZE"): Limit<Size> = Limit(Some(Size(4 << 20))),
        |size| size.0 != Some(Size(0)) => "`off` or a size above zero";

    /// Share of the room for dirty data below which it is destaged only when idle
    dirty_low_watermark("PERCENT"): Percent = Percent(30);
    /// Share of the room for dirty data above which destaging hurries
    dirty_high_watermark("PERCENT"): Percent = Percent(60),
        |percent| percent.0 <= 90 => "at most 90%";
    /// Dirty data older than this is destaged whatever the load, or off
    max_dirty_age("TIME"): Limit<Span> = Limit(Some(Span(Duration::from_secs(1800))));
    /// Cap on destaging in MB/s, or off
    max_destage_rate("MB/S"): Limit<Rate> = Limit(None),
        |rate| rate.0.is_none_or(|rate| rate.0 >= 100_000) => "`off` or at least 0.1 MB/s";
    /// Requests a second above which a volume counts as busy, for destaging
    busy_iops("N"): u32 = 100;
    /// Destage a volume when a client logs out or disconnects cleanly: on, off, or auto (on under fusion)
    destage_on_logout("WHEN"): Auto<Switch> = Auto(None);

    /// fusion: past periods from which heat is predicted, 5 to 10
    fusion_periods("N"): u32 = 5, |periods| (5..=10).contains(&periods) => "5 to 10";
    /// fusion: heat that earns flash, as a multiple of the mean heat of a block in DRAM
    fusion_threshold("X"): f64 = 1.0, |heat| heat >= 0.0 => "zero or more";

    /// hosd: a block is promoted when accessed more than this often within the reuse distance
    hosd_threshold("N"): u32 = 1, |count| count <= 100 => "0 to 100";
    /// hosd: the reuse distance in multiples of the cache's size, or auto to follow the hit ratio
    hosd_distance("X"): Auto<f64> = Auto(None),
        |distance| distance.0.is_none_or(|x| x > 0.0 && x <= 4.0) => "`auto`, or above 0 and at most 4";
    /// hosd: how full flash must be before dirty data is destaged ahead of need
    hosd_fill("PERCENT"): Percent = Percent(60);

    /// cvsl: size of a region, a power of two from 1M to 64M
    cvsl_region_size("SIZE"): Size = Size(1 << 20),
        |size| size.0.is_power_of_two() && (1 << 20..=64 << 20).contains(&size.0)
            => "a power of two from 1M to 64M";
    /// cvsl: size of the warm tier, as a share of the origin
    cvsl_warm_share("PERCENT"): Percent = Percent(20), |percent| percent.0 > 0 => "at least 1%";
    /// cvsl: time between the passes that promote and demote regions
    cvsl_period("TIME"): Span = Span(Duration::from_secs(10)),
        |period| !period.0.is_zero() => "at least 1ms";
    /// cvsl: most regions that one pass moves in each direction
    cvsl_pass_limit("N"): u32 = 4096, |regions| regions > 0 => "at least 1";
    /// cvsl: reads in a period above which a region goes up, or auto for the average
    cvsl_read_high("N"): Auto<u32> = Auto(None);
    /// cvsl: reads in a period below which a region may go down, or auto for the average
    cvsl_read_low("N"): Auto<u32> = Auto(None);
    /// cvsl: writes in a period above which a region goes up, or auto for the average
    cvsl_write_high("N"): Auto<u32> = Auto(None);
    /// cvsl: writes in a period below which a region may go down, or auto for the average
    cvsl_write_low("N"): Auto<u32> = Auto(None);
}

impl PolicySettings {
    /// Every key with its value.
    fn entries(&self) -> impl Iterator<Item = (&'static str, String)> {
        Self::KEYS
            .iter()
            .filter_map(|key| Some((key.name, self.get(key.name)?)))
    }

    /// Checks each setting's range, and the settings against each other.
    pub fn validate(&self) -> Result<(), SettingError> {
        let mut scratch = Self::default();
        self.entries()
            .try_for_each(|(key, text)| scratch.set(key, &text))?;

        let crossed = |low: Auto<u32>, high: Auto<u32>| high.0.is_some() && low.0 > high.0;
        let (low, high) = if self.dirty_low_watermark > self.dirty_high_watermark {
            ("dirty_low_watermark", "dirty_high_watermark")
        } else if crossed(self.cvsl_read_low, self.cvsl_read_high) {
            ("cvsl_read_low", "cvsl_read_high")
        } else if crossed(self.cvsl_write_low, self.cvsl_write_high) {
            ("cvsl_write_low", "cvsl_write_high")
        } else {
            return Ok(());
        };
        let describe = |key| format!("{key} ({})", self.get(key).unwrap_or_default());
        Err(SettingError::Crossed {
            low: describe(low),
            high: describe(high),
        })
    }

    pub fn policy(&self, capacity: Capacity) -> Box<dyn Policy> {
        (self.policy.0.build)(self, capacity)
    }

    pub fn destages_on_logout(&self) -> bool {
        let chosen = self.destage_on_logout.0;
        chosen.map_or(self.policy.0.destages_on_logout, |switch| switch.0)
    }
}

impl Serialize for PolicySettings {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.entries())
    }
}

impl<'de> Deserialize<'de> for PolicySettings {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut settings = Self::default();
        for (key, text) in BTreeMap::<String, Text>::deserialize(deserializer)? {
            settings.set(&key, &text.0).map_err(D::Error::custom)?;
        }
        settings.validate().map_err(D::Error::custom)?;
        Ok(settings)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Prefetch {
    /// A window that grows with the stream.
    #[default]
    Adaptive,
    Fixed(Size),
    /// A multiple of the request's length.
    Multiple(u32),
    Off,
}

impl Prefetch {
    pub(crate) const MAX_BYTES: u64 = 16 << 20;
}

impl FromStr for Prefetch {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let lower = text.trim().to_ascii_lowercase();
        let parsed = match lower.split_once(':') {
            None if lower == "adaptive" => Some(Self::Adaptive),
            None if lower == "off" => Some(Self::Off),
            Some(("fixed", size)) => (size.parse().ok())
                .filter(|size: &Size| (4096..=Self::MAX_BYTES).contains(&size.0))
                .map(Self::Fixed),
            Some(("multiple", times)) => (times.trim().parse().ok())
                .filter(|times| (1..=256).contains(times))
                .map(Self::Multiple),
            _ => None,
        };
        let expected = "adaptive, fixed:SIZE (4K to 16M), multiple:N (1 to 256) or off";
        parsed.ok_or_else(|| BadValue::new(text, expected))
    }
}

impl fmt::Display for Prefetch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Adaptive => f.write_str("adaptive"),
            Self::Fixed(size) => write!(f, "fixed:{size}"),
            Self::Multiple(times) => write!(f, "multiple:{times}"),
            Self::Off => f.write_str("off"),
        }
    }
}

serde_as_text!(Prefetch);
