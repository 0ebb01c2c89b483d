//! The targets' bodies live with the simulator, whose tests run them on seeded input.

#[path = "../../tests/sim/buckets.rs"]
pub mod buckets;
#[path = "../../tests/sim/drive.rs"]
pub mod drive;
#[path = "../../tests/sim/machine.rs"]
pub mod machine;
#[path = "../../tests/sim/parsers.rs"]
pub mod parsers;
#[path = "../../tests/sim/portrait.rs"]
pub mod portrait;
#[path = "../../tests/sim/stream_parser.rs"]
pub mod stream_parser;
