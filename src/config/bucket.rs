//! How to reach the disks that are buckets: the keys of their `[[cloud]]`, or a command's flags.

use std::env;
use std::net::{IpAddr, Ipv6Addr};
use std::path::{Path, PathBuf};

use super::address::{is_bucket, is_plain_name, split_address};
use super::document::{Table, Value};
use super::error::{ConfigError, quoted};
use super::values::{absolute, parse_size};

pub(super) const BUCKET_KEYS: [&str; 6] =
    ["endpoint", "region", "credentials_file", "ca_file", "size", "upload_rate"];
/// The journal and the reserve alone take about this much.
const LEAST_BYTES: u64 = 1 << 20;
/// Any slower, and servers would close a connection as idle between two pieces of an upload.
const LEAST_BYTES_PER_SECOND: u64 = 10_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BucketConfig {
    /// The only server that is contacted: `http` or `https`, a host, and perhaps a port and a path.
    pub endpoint: String,
    pub region: Option<String>,
    /// Without it, the `AWS_` variables are used.
    pub credentials_file: Option<PathBuf>,
    /// The certificates to trust in place of the system's.
    pub ca_file: Option<PathBuf>,
    /// The most to store in each disk.
    pub size: Option<u64>,
    /// Bytes a second, for all of the cloud's disks together.
    pub upload_rate: Option<u64>,
}

impl BucketConfig {
    /// None for a cloud that has neither buckets nor any of their keys.
    pub(super) fn read(cloud: &Table, disks: &[PathBuf], base: &Path) -> Result<Option<Self>, ConfigError> {
        if !disks.iter().any(|disk| is_bucket(disk)) && cloud.get("endpoint").is_none() {
            return BUCKET_KEYS.iter().find_map(|key| cloud.get(key)).map_or(Ok(None), |stray| {
                let cause = format!("`{}` is for disks that are buckets, and this cloud has none", stray.key);
                Err(stray.error(cause, "remove it, or list a disk like \"s3://bucket/tank\""))
            });
        }
        fn checked<T>(value: Value, check: fn(&str) -> Result<T, ConfigError>) -> Result<T, ConfigError> {
            check(&value.spelling().unwrap_or_default()).map_err(|error| error.at(value.line))
        }
        let file = |key| cloud.get(key).map(|value| value.path(base)).transpose();
        Ok(Some(Self {
            endpoint: checked(cloud.require("endpoint", "\"https://s3.example.org\"")?, endpoint)?,
            region: cloud.get("region").map(|value| checked(value, region)).transpose()?,
            credentials_file: file("credentials_file")?,
            ca_file: file("ca_file")?,
            size: cloud.get("size").map(|value| checked(value, size)).transpose()?,
            upload_rate: cloud.get("upload_rate").map(|value| checked(value, rate)).transpose()?,
        }))
    }

    /// The region that requests are signed for.
    pub fn signing_region(&self) -> String {
        let from_variable = || region(&variable(&["AWS_REGION", "AWS_DEFAULT_REGION"])?).ok();
        self.region.clone().or_else(from_variable).unwrap_or_else(|| "us-east-1".into())
    }

    /// Whether requests leave this machine without TLS.
    pub fn is_in_the_clear(&self) -> bool {
        let is_here =
            |host: &str| host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback());
        self.endpoint.strip_prefix("http://").and_then(host_of).is_some_and(|host| !is_here(host))
    }
}

/// The host in `HOST[:PORT][/PATH]`, if all of that is well formed.
fn host_of(address: &str) -> Option<&str> {
    let (server, path) = address.split_once('/').unwrap_or((address, ""));
    let (host, port) = match server.strip_prefix('[') {
        Some(rest) => rest.split_once(']').filter(|(host, _)| host.parse::<Ipv6Addr>().is_ok())?,
        None => Some(server.split_at(server.find(':').unwrap_or(server.len())))
            .filter(|(host, _)| is_plain_name(host))?,
    };
    let has_port = port.strip_prefix(':').is_some_and(|number| number.parse::<u16>().is_ok());
    ((has_port || port.is_empty()) && path.split_terminator('/').all(is_plain_name)).then_some(host)
}

/// The first of these variables that is set and not empty.
pub(super) fn variable(names: &[&str]) -> Option<String> {
    let values = names.iter().filter_map(|name| env::var(name).ok());
    values.map(|value| value.trim().to_owned()).find(|value| !value.is_empty())
}

/// The error does not repeat the text, which may hold a password.
fn endpoint(written: &str) -> Result<String, ConfigError> {
    // Providers often give a bare host.
    let (scheme, address) = written.split_once("://").unwrap_or(("https", written));
    let (scheme, address) = (scheme.to_lowercase(), address.trim_end_matches('/'));
    if !["http", "https"].contains(&&scheme[..]) || host_of(address).is_none() {
        return Err(ConfigError::new(
            "the endpoint is not the address of a server",
            "write it like \"https://s3.example.org\", in ASCII, and with no user, password or query",
        ));
    }
    Ok(format!("{scheme}://{address}"))
}

fn region(written: &str) -> Result<String, ConfigError> {
    let refusal = || {
        let cause = format!("{} is not the name of a region", quoted(written));
        ConfigError::new(cause, "write it like \"eu-central-1\", or leave it out")
    };
    is_plain_name(written).then(|| written.to_owned()).ok_or_else(refusal)
}

fn size(written: &str) -> Result<u64, ConfigError> {
    parse_size(written).filter(|bytes| *bytes >= LEAST_BYTES).ok_or_else(|| {
        let cause = format!("a bucket's size must be at least 1 MiB, not {}", quoted(written));
        ConfigError::new(cause, "write it like \"2TB\" or \"500 GiB\", or leave it out")
    })
}

/// Reads bytes or bits a second, as in `2MB/s`, `2M`, `16 Mbit/s`, `16 Mb/s` and `16Mbps`.
fn rate(written: &str) -> Result<u64, ConfigError> {
    let amount = written.strip_suffix("/s").or_else(|| written.strip_suffix("ps")).unwrap_or(written);
    let in_bits = amount.strip_suffix("bit").or_else(|| amount.strip_suffix('b'));
    let bytes = in_bits.map_or_else(|| parse_size(amount), |bits| Some(parse_size(&format!("{bits}b"))? / 8));
    bytes.filter(|bytes| *bytes >= LEAST_BYTES_PER_SECOND).ok_or_else(|| {
        let cause = format!("`upload_rate` must be at least 10 kB/s, not {}", quoted(written));
        ConfigError::new(cause, "write it like \"2MB/s\" or \"16Mbit/s\", or leave it out")
    })
}

/// What a command that has no configuration is told of buckets. Each value holds for all buckets, or as
/// `BUCKET=VALUE` for one.
#[derive(Clone, Debug, Default)]
pub struct BucketOptions {
    pub endpoint: Vec<String>,
    pub region: Vec<String>,
    pub credentials_file: Vec<String>,
    pub ca_file: Vec<String>,
    pub size: Vec<String>,
}

impl BucketOptions {
    /// The settings for the first bucket among these disks, if there is one.
    pub fn for_disks(&self, disks: &[PathBuf]) -> Result<Option<BucketConfig>, ConfigError> {
        let bucket = disks.iter().find_map(|disk| split_address(disk));
        bucket.map(|(name, _)| self.for_bucket(name)).transpose()
    }

    pub fn for_bucket(&self, bucket: &str) -> Result<BucketConfig, ConfigError> {
        let pick = |values: &[String]| {
            let split = |value: &String| match value.split_once('=') {
                Some((name, rest)) if is_plain_name(name) => (Some(name.to_owned()), rest.to_owned()),
                _ => (None, value.clone()),
            };
            let fitting =
                values.iter().map(split).filter(|(name, _)| name.as_ref().is_none_or(|name| name == bucket));
            fitting.max_by_key(|(name, _)| name.is_some()).map(|(_, value)| value)
        };
        let server = pick(&self.endpoint).or_else(|| variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]));
        let server = server.ok_or_else(|| {
            let cause = format!("the server of the bucket {} is not known", quoted(bucket));
            ConfigError::new(cause, "name it, as in --endpoint https://s3.example.org")
        })?;
        let file = |values| pick(values).map(|file| absolute(Path::new(&file))).transpose();
        let written_region = pick(&self.region).or_else(|| variable(&["AWS_REGION", "AWS_DEFAULT_REGION"]));
        Ok(BucketConfig {
            endpoint: endpoint(&server)?,
            region: written_region.map(|written| region(&written)).transpose()?,
            credentials_file: file(&self.credentials_file)?,
            ca_file: file(&self.ca_file)?,
            size: pick(&self.size).map(|written| size(&written)).transpose()?,
            upload_rate: None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_in_bytes_or_in_bits() {
        for written in ["2MB/s", "2 MB", "2MBps", "16Mbit/s", "16 Mb/s", "16Mbps", "2000000"] {
            assert_eq!(rate(written).ok(), Some(2_000_000), "{written}");
        }
        assert!(["0", "fast", "5kB/s", "-2MB/s"].iter().all(|written| rate(written).is_err()));
    }

    #[test]
    fn an_endpoint_is_a_server_and_no_more() {
        assert_eq!(endpoint("s3.example.org/").ok().as_deref(), Some("https://s3.example.org"));
        assert_eq!(endpoint("HTTP://[::1]:9000/s3").ok().as_deref(), Some("http://[::1]:9000/s3"));
        for written in ["", "ftp://example.org", "https://", "https://a b", "https://me:hush@example.org"] {
            assert!(!endpoint(written).unwrap_err().to_string().contains("hush"), "{written}");
        }
    }

    #[test]
    fn a_flag_for_one_bucket_goes_before_one_for_all() {
        let endpoint = ["far=https://far.example.org", "https://near.example.org"].map(String::from).into();
        let options = BucketOptions { endpoint, ..BucketOptions::default() };
        assert_eq!(options.for_bucket("far").unwrap().endpoint, "https://far.example.org");
        assert_eq!(options.for_bucket("other").unwrap().endpoint, "https://near.example.org");
    }
}
