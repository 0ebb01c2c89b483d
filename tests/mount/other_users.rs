//! One user cannot harm another.
