//! The commands. They print, and decide nothing.
