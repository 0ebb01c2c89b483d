//! From a TOML file to validated types.
