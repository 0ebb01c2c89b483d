//! The internals of the `stratusfs` program.
//!
//! This library is not a public interface and may change in any release. The stable interfaces are
//! the commands, the configuration, their JSON and the stored format.
//!
//! Each module imports only from those listed after it: `cli`, `daemon`, `jobs`, `pool`, `fs`,
//! `store`, `meta`, `disk`, `config`, `code`, `crypt`, `trust`, `event`, `text`.
#![doc(hidden)]

pub mod cli;
pub mod code;
pub mod config;
pub mod crypt;
pub mod daemon;
pub mod disk;
pub mod event;
pub mod fs;
pub mod jobs;
pub mod meta;
pub mod pool;
pub mod store;
pub mod text;
pub mod trust;
