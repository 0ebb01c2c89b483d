//! The cryptographic primitives, and users' keys. No other module calls a cipher's crate.
//!
//! `docs/format.md` says how the stored format uses them. What always holds here:
//! - Each use of a [`Secret`] derives a key of its own from it, under the name of its purpose.
//! - No caller chooses a nonce. An envelope's key comes from a fresh salt, a block's counter from its
//!   contents, and a stream has a key to itself.
//! - Secrets and keys are wiped when they are dropped, and `Debug` does not show them.
//! - No function is generic, so each cipher is compiled once, here.

mod cipher;
mod enveloped;
mod key;
mod secret;
mod slot;

pub use self::cipher::{BlockKey, Salt, Stream, fresh_salt, open_envelope, seal_envelope};
pub use self::enveloped::SegmentSecret;
pub use self::key::{Key, MAX_KEY_BYTES};
pub use self::secret::{Random, SECRET_BYTES, Secret, system_random};
pub use self::slot::Slot;
