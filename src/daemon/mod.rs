//! The process that serves a mounted pool.

pub mod fuse;
