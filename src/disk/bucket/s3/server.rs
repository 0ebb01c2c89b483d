//! One endpoint: the connections to it, the credentials for it, and how long it is tried.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use parking_lot::Mutex;
use rusty_s3::Credentials;
use ureq::Agent;
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

use super::failure::Failure;
use super::throttle::Throttle;
use crate::config::{self, BucketConfig, load_credentials};
use crate::disk::queue::note_progress;
use crate::text::escape_path;

/// Where the distributions keep the certificates that they trust.
const SYSTEM_CA_FILES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];
const MAX_IDLE_CONNECTIONS: usize = 32;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

pub struct Server {
    pub config: BucketConfig,
    pub(super) throttle: Option<Throttle>,
    timeout: Duration,
    agent: Mutex<Option<Agent>>,
    credentials: Mutex<Option<Arc<Credentials>>>,
    /// The last request was given up. Until one succeeds, each gets a single try, so that looking for a
    /// bucket that is away holds nothing up.
    is_down: AtomicBool,
}

/// What one try of a request is made with.
pub struct Try {
    pub agent: Agent,
    pub credentials: Arc<Credentials>,
    pub is_first: bool,
}

impl Server {
    /// `timeout` is the pool's for a disk. A server that fails is given up within about that time.
    pub fn new(config: BucketConfig, timeout: Duration) -> Self {
        let (throttle, (agent, credentials, is_down)) =
            (config.upload_rate.map(Throttle::new), Default::default());
        Self { config, throttle, timeout, agent, credentials, is_down }
    }

    /// Makes a request, again after ever longer pauses if its failure may pass, and again at once if the
    /// credentials have been renewed.
    pub(super) fn request<T>(&self, mut send: impl FnMut(&Try) -> Result<T, Failure>) -> Result<T, Failure> {
        let (mut pause, mut give_up_at) = (FIRST_PAUSE, None);
        loop {
            note_progress();
            let this = Try {
                agent: self.agent()?,
                credentials: self.credentials()?,
                is_first: give_up_at.is_none(),
            };
            let failure = match send(&this) {
                Err(failure) if !failure.is_about_object() => failure,
                answered => {
                    self.is_down.store(false, Relaxed);
                    return answered;
                }
            };
            note_progress();
            let now = Instant::now();
            let time_left = give_up_at.get_or_insert(now + self.timeout / 3).saturating_duration_since(now);
            if failure.may_pass() && !time_left.is_zero() && !self.is_down.load(Relaxed) {
                // The random share keeps requests that failed together from coming back together.
                thread::sleep(pause.mul_f32(0.5 + fastrand::f32() / 2.).min(time_left));
                pause = LONGEST_PAUSE.min(pause * 2);
                continue;
            }
            *self.credentials.lock() = None;
            if failure.may_pass() || time_left.is_zero() || self.credentials()? == this.credentials {
                self.agent.lock().take_if(|_| matches!(failure, Failure::Tls(_)));
                self.is_down.store(true, Relaxed);
                return Err(failure);
            }
        }
    }

    fn credentials(&self) -> Result<Arc<Credentials>, Failure> {
        let mut known = self.credentials.lock();
        let convert = |config::Credentials { key, secret, token }| {
            Arc::new(Credentials::new_with_token(key, &**secret, token.unwrap_or_default()))
        };
        let load = || load_credentials(self.config.credentials_file.as_deref()).map(convert);
        let credentials =
            known.take().map_or_else(load, Ok).map_err(|error| Failure::Settings(error.to_string()))?;
        Ok(known.insert(credentials).clone())
    }

    fn agent(&self) -> Result<Agent, Failure> {
        let mut known = self.agent.lock();
        let agent = known.take().map_or_else(|| self.new_agent(), Ok)?;
        Ok(known.insert(agent).clone())
    }

    #[expect(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but the other provider is slow to build"
    )]
    fn new_agent(&self) -> Result<Agent, Failure> {
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(self.roots()?);
        // These limits are for a connection on which nothing moves, so an upload may take any time.
        let stalled = Some(self.timeout / 2);
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .tls_config(tls.build())
            .user_agent(concat!("stratusfs/", env!("CARGO_PKG_VERSION")))
            .max_idle_connections(MAX_IDLE_CONNECTIONS)
            .max_idle_connections_per_host(MAX_IDLE_CONNECTIONS)
            .timeout_resolve(stalled)
            .timeout_connect(stalled)
            .timeout_per_read(stalled)
            .timeout_per_write(stalled);
        Ok(config.build().new_agent())
    }

    fn roots(&self) -> Result<RootCerts, Failure> {
        if !self.config.endpoint.starts_with("https:") {
            return Ok(RootCerts::new_with_certs(&[]));
        }
        let of_system =
            || SYSTEM_CA_FILES.iter().map(Path::new).find(|file| file.exists()).map(PathBuf::from);
        let file = self.config.ca_file.clone().or_else(|| env::var_os("SSL_CERT_FILE").map(PathBuf::from));
        let file = file.or_else(of_system).unwrap_or_else(|| SYSTEM_CA_FILES[0].into());
        let unfit = |fault: String| {
            let file = escape_path(&file);
            Failure::Settings(format!("{file} {fault}; name a PEM file of trusted certificates as `ca_file`"))
        };
        let text = fs::read(&file).map_err(|error| unfit(format!("cannot be read: {error}")))?;
        let certificate = |item| if let Ok(PemItem::Certificate(found)) = item { Some(found) } else { None };
        let certificates = Vec::from_iter(parse_pem(&text).filter_map(certificate));
        if certificates.is_empty() {
            Err(unfit("holds no certificate".into()))
        } else {
            Ok(certificates.into())
        }
    }
}
