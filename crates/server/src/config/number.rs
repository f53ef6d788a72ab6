//! A whole number within bounds.

use anyhow::{Context, Result};

pub fn number_within<T>(text: &str, low: T, high: T) -> Result<T>
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display,
{
    let number = text.trim().parse().ok();
    number
        .filter(|number| low <= *number && *number <= high)
        .with_context(|| format!("expected a whole number from {low} to {high}, not `{text}`"))
}
