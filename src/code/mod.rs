//! Erasure codes: generator matrices, one planner for all of them, and their analysis. No I/O.
//!
//! A `CodeSpec` builds a `Code`, which maps the data sub-chunks of a stripe to the sub-chunks of
//! its nodes. The code makes a `Plan` for each pattern of losses, and the plan moves the bytes.

mod analysis;
mod cache;
mod dice;
mod distance;
mod error;
mod families;
mod field;
mod generator;
mod latency;
mod linear;
mod nearest;
mod placement;
mod plan;
mod planner;
mod presets;
mod recommend;
mod spec;

pub use analysis::{Analysis, analyse};
pub use error::{CodeError, MAX_COLUMNS, MAX_DATA_CHUNKS, MAX_NODES, MAX_SUB_CHUNKS};
pub use families::cauchy::{CauchySpec, CloudShape, CloudTolerance};
pub use families::design::Design;
pub use families::layers::Layer;
pub use families::pyramid::PyramidLevel;
pub use families::tree::TreeLevel;
pub use generator::{Code, RepairGroup, members, node_set};
pub use latency::{Quorum, fixed_latency, flexible_latency};
pub use placement::{Placement, is_inside_a_cloud, nodes_in_cloud, place, survives_cloud_loss};
pub use plan::{Level, Plan};
pub use presets::{Preset, preset, presets};
pub use recommend::{Recommendation, advised_losses, rate_presets, recommend};
pub use spec::CodeSpec;

/// Bit `i` stands for node `i`.
pub type NodeSet = u64;
