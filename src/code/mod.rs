//! Erasure codes: generator matrices, one planner for all of them, and their analysis. No I/O.
//!
//! A `CodeSpec` builds a `Code`, which maps the data sub-chunks of a stripe to the sub-chunks of
//! its nodes. The code makes a `Plan` for each pattern of losses, and the plan moves the bytes.
//!
//! What always holds:
//! - A spec builds the same matrix in every release, since stored data depends on every coefficient.
//! - Any spec is safe to build. One that is invalid or too large is refused, with a remedy.
//! - A plan exists exactly when the matrix allows one, and no answer depends on the machine's speed.

mod analysis;
mod blueprint;
mod cache;
mod dice;
mod distance;
mod erasure_code;
mod error;
mod families;
mod field;
mod generator;
mod latency;
mod limits;
mod linear;
mod nearest;
mod nodes;
mod placement;
mod plan;
mod planner;
mod presets;
mod recommend;
mod spec;
mod width;

pub use analysis::{Analysis, analyse};
pub use blueprint::RepairGroup;
pub use erasure_code::Code;
pub use error::CodeError;
pub use families::cauchy::{CauchySpec, CloudShape, CloudTolerance};
pub use families::design::Design;
pub use families::layers::Layer;
pub use families::pyramid::PyramidLevel;
pub use families::tree::TreeLevel;
pub use generator::Generator;
pub use latency::{Quorum, fixed_latency, flexible_latency};
pub use limits::{MAX_COLUMNS, MAX_DATA_CHUNKS, MAX_NODES, MAX_SUB_CHUNKS};
pub use nodes::{NodeSet, members, node_set};
pub use placement::{Placement, is_inside_a_cloud, nodes_in_cloud, place, survives_cloud_loss};
pub use plan::{Level, Plan};
pub use presets::{Preset, preset, presets};
pub use recommend::{Recommendation, across_all_disks, advised_losses, rate_presets, recommend};
pub use spec::CodeSpec;
pub use width::{Filling, code_across, code_name, fill_level};
