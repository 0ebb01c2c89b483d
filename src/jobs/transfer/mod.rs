//! Sending a snapshot to another pool, in full or as its differences from a base, and receiving it there.
//!
//! What always holds:
//! - A stream has files, and nothing of how they are stored. Each pool uses its own code, keys and compression.
//! - The receiver's inodes have the sender's numbers, which is how later streams name them.
//! - Nothing of a stream is seen by any program until all of it has arrived and been checked.

mod holds;
mod receive;
mod send;
mod sharing;
pub mod stream;
mod token;

pub use self::receive::{Received, give_up, receive, resume_token, unfinished_receive};
pub use self::send::{SendRequest, Sent, send};
