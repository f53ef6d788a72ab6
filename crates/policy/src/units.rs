//! Values as users write them. Each prints in a form that parses back to the same value.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error, Visitor};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected {expected}, not `{text}`")]
pub struct BadValue {
    text: String,
    expected: String,
}

impl BadValue {
    pub(crate) fn new(text: &str, expected: impl Into<String>) -> Self {
        Self {
            text: text.to_owned(),
            expected: expected.into(),
        }
    }

    fn or(self, word: &str) -> Self {
        Self {
            expected: format!("`{word}` or {}", self.expected),
            ..self
        }
    }
}

/// A string, number or boolean of a configuration file, as it would be typed in a flag.
pub(crate) struct Text(pub String);

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Scalar;
        macro_rules! visit {
            ($($method:ident: $type:ty),*) => {$(
                fn $method<E: Error>(self, value: $type) -> Result<Text, E> {
                    Ok(Text(value.to_string()))
                }
            )*};
        }
        impl Visitor<'_> for Scalar {
            type Value = Text;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string, a number or a boolean")
            }

            visit!(visit_str: &str, visit_u64: u64, visit_i64: i64, visit_f64: f64, visit_bool: bool);
        }
        deserializer.deserialize_any(Scalar)
    }
}

macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let text = <$crate::units::Text as serde::Deserialize>::deserialize(from)?;
                text.0.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

/// Reads a decimal number times the scale of its unit, exactly, and rounds down.
fn scaled(text: &str, scale_of: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = text.split_at(digits.unwrap_or(text.len()));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let scale = scale_of(unit.trim_start())?;
    if scale == 1 && !fraction.trim_matches('0').is_empty() {
        return None;
    }
    let mantissa: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(u32::try_from(fraction.len()).ok()?)?;
    u64::try_from(mantissa.checked_mul(scale.into())? / divisor).ok()
}

/// Prints `value` in the last of `units` that divides it.
fn in_largest_unit(f: &mut fmt::Formatter<'_>, value: u64, units: &[(&str, u64)]) -> fmt::Result {
    let divides = |(_, scale): &&(&str, u64)| value >= *scale && value.is_multiple_of(*scale);
    let (unit, scale) = units.iter().rfind(divides).unwrap_or(&("", 1));
    f.pad(&format!("{}{unit}", value / scale))
}

/// Bytes, written with binary units: `4096`, `64M`, `64MiB`, `1.5g`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

const SIZE_UNITS: [(&str, u64); 5] = [
    ("K", 1 << 10),
    ("M", 1 << 20),
    ("G", 1 << 30),
    ("T", 1 << 40),
    ("P", 1 << 50),
];

impl FromStr for Size {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let scale_of = |unit: &str| {
            if matches!(unit, "" | "b") {
                return Some(1);
            }
            let (letter, rest) = unit.split_at_checked(1)?;
            let found = SIZE_UNITS
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(letter))?;
            matches!(rest, "" | "b" | "i" | "ib").then_some(found.1)
        };
        scaled(text, scale_of)
            .map(Self)
            .ok_or_else(|| BadValue::new(text, "a size such as 64M, 64MiB or 1.5G"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        in_largest_unit(f, self.0, &SIZE_UNITS)
    }
}

serde_as_text!(Size);

/// A length of time in whole milliseconds: `500ms`, `30s`, `10m`, `2h`, `1d`, or bare seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

const SPAN_UNITS: [(&str, u64); 5] = [
    ("ms", 1),
    ("s", 1000),
    ("m", 60_000),
    ("h", 3_600_000),
    ("d", 86_400_000),
];

impl FromStr for Span {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let scale_of = |unit: &str| match unit {
            "" => Some(1000),
            "min" => Some(60_000),
            _ => Some(SPAN_UNITS.iter().find(|(name, _)| *name == unit)?.1),
        };
        scaled(text, scale_of)
            .map(|millis| Self(Duration::from_millis(millis)))
            .ok_or_else(|| BadValue::new(text, "a time such as 500ms, 30s, 10m or 2h"))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = u64::try_from(self.0.as_millis()).unwrap_or(u64::MAX);
        in_largest_unit(f, millis, &SPAN_UNITS)
    }
}

serde_as_text!(Span);

/// Bytes a second, written in decimal MB/s as disks' rates are: `50`, `0.5MB/s`, `500K`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(pub u64);

impl FromStr for Rate {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        scaled(text, |unit| match unit {
            "k" | "kb" | "kb/s" => Some(1000),
            "" | "m" | "mb" | "mb/s" => Some(1_000_000),
            "g" | "gb" | "gb/s" => Some(1_000_000_000),
            _ => None,
        })
        .map(Self)
        .ok_or_else(|| BadValue::new(text, "a rate in MB/s such as 50"))
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}MB/s", self.0 as f64 / 1e6)
    }
}

/// `60` or `60%`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Percent(pub u8);

impl Percent {
    pub fn of(self, whole: u64) -> u64 {
        (u128::from(whole) * u128::from(self.0.min(100)) / 100) as u64
    }
}

impl FromStr for Percent {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match scaled(text, |unit| matches!(unit, "" | "%").then_some(1)) {
            Some(percent @ 0..=100) => Ok(Self(percent as u8)),
            _ => Err(BadValue::new(text, "a whole percentage from 0 to 100")),
        }
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Switch(pub bool);

impl FromStr for Switch {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "on" | "true" | "yes" => Ok(Self(true)),
            "off" | "false" | "no" => Ok(Self(false)),
            _ => Err(BadValue::new(text, "`on` or `off`")),
        }
    }
}

impl fmt::Display for Switch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0 { "on" } else { "off" })
    }
}

macro_rules! word_or_value {
    ($(#[$doc:meta])* $name:ident, $word:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name<T>(pub Option<T>);

        impl<T: Value> Value for $name<T> {
            fn parse(text: &str) -> Result<Self, BadValue> {
                if text.trim().eq_ignore_ascii_case($word) {
                    return Ok(Self(None));
                }
                T::parse(text).map(|value| Self(Some(value))).map_err(|bad| bad.or($word))
            }
        }

        impl<T: fmt::Display> fmt::Display for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match &self.0 {
                    Some(value) => value.fmt(f),
                    None => f.write_str($word),
                }
            }
        }
    };
}

word_or_value!(
    /// A value, or `off`.
    Limit, "off"
);
word_or_value!(
    /// A value, or `auto`.
    Auto, "auto"
);

/// `FromStr` with one kind of error, which the standard numbers lack.
pub(crate) trait Value: Sized {
    fn parse(text: &str) -> Result<Self, BadValue>;
}

macro_rules! value_from_str {
    ($($type:ty),*) => {$(
        impl Value for $type {
            fn parse(text: &str) -> Result<Self, BadValue> {
                text.parse()
            }
        }
    )*};
}

value_from_str!(
    Size,
    Span,
    Rate,
    Percent,
    Switch,
    crate::PolicyName,
    crate::Prefetch
);

impl Value for u32 {
    fn parse(text: &str) -> Result<Self, BadValue> {
        text.trim()
            .parse()
            .map_err(|_| BadValue::new(text, "a whole number"))
    }
}

impl Value for f64 {
    fn parse(text: &str) -> Result<Self, BadValue> {
        let number = text
            .trim()
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite());
        number.ok_or_else(|| BadValue::new(text, "a number"))
    }
}
