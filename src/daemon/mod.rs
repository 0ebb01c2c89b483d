//! The process that serves a mounted pool.
