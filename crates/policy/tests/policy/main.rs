//! Expected values come from the papers, or are worked out in the comments beside them.

mod destage;
mod harness;
mod papers;
mod parp;
mod settings;
mod streams;
