//! S3's protocol: `requests` makes the four kinds of request, `server` has the connections, the credentials and
//! the retries, and `failure` tells what an answer means.
//!
//! Only the configured endpoint is contacted: no proxy is taken from the environment, no redirect is followed,
//! and credentials are never fetched. Signed addresses hold credentials, so they appear in no error.

mod failure;
mod requests;
mod server;
mod throttle;

pub use requests::S3;
pub use server::Server;
