//! The constructions. Each checks its parameters before it allocates, then builds a matrix and
//! names its repair groups.
//!
//! Stored data depends on every coefficient and on every choice made here, so none may change.

pub mod availability;
pub mod cauchy;
pub mod design;
pub mod flexible_lrc;
pub mod flexible_mds;
pub mod flexible_msr;
pub mod flexible_pmds;
mod gabidulin;
pub mod layers;
#[cfg(test)]
mod published;
pub mod pyramid;
pub mod reed_solomon;
pub mod tree;
