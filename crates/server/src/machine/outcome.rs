//! What the machine's traits return.

use anyhow::Result;
use futures::future::BoxFuture;

pub type Outcome<'a, T> = BoxFuture<'a, Result<T>>;

/// Holds something, such as a lock, until it is dropped.
pub type Guard = Box<dyn Send + Sync>;
