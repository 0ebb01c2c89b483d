//! The targets' bodies live with the simulator, whose tests run them on seeded input.

#[path = "../../tests/sim/drive.rs"]
pub mod drive;
#[path = "../../tests/sim/machine.rs"]
pub mod machine;
#[path = "../../tests/sim/parsers.rs"]
pub mod parsers;
