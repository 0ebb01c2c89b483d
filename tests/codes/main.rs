//! The erasure codes, judged by arithmetic that shares nothing with the engine.

#[path = "../common/surroundings.rs"]
mod surroundings;

mod benefits;
mod cauchy;
mod commands;
mod oracle;
mod placement;
mod presets;
mod random;
mod refusals;
mod specs;
mod vectors;
