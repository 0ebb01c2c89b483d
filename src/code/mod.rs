//! Erasure codes: generator matrices, one planner for all of them, and their analysis. No I/O.
