//! Prometheus metrics, in the text format that every version of it reads.

use std::fmt::{Display, Write};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::change::{disks_by_path, name};
use super::control::Host;
use crate::disk::Traffic;
use crate::pool::report::{DiskState, DiskStatus, Fast, Health, JobStatus, Status};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: u64 = 16 << 10;
const CLIENT_LIMIT: Duration = Duration::from_secs(5);

pub fn start(address: SocketAddr, host: Arc<Host>) -> io::Result<()> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    tokio::spawn(async move {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let host = host.clone();
            tokio::spawn(async move {
                let _ = timeout(CLIENT_LIMIT, respond(stream, &host)).await;
                drop(place);
            });
        }
    });
    Ok(())
}

async fn respond(mut stream: TcpStream, host: &Arc<Host>) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let mut words = request.split([' ', '?']);
    let method = words.next();
    let (code, body) = match (method, words.next()) {
        (Some("GET" | "HEAD"), Some("/metrics" | "/")) => {
            ("200 OK", render(&host.status_aside().await.map_err(io::Error::other)?))
        }
        (Some("GET" | "HEAD"), _) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        _ => ("405 Method Not Allowed", "Use GET.\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {code}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == Some("HEAD") { "" } else { &body }
    );
    stream.write_all(response.as_bytes()).await
}

struct Page<'a> {
    text: String,
    status: &'a Status,
    family: &'static str,
}

impl Page<'_> {
    fn family(&mut self, family: &'static str, help: &str) -> &mut Self {
        let kind = if family.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP stratusfs_{family} {help}\n# TYPE stratusfs_{family} {kind}");
        self.family = family;
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let pool = [("pool", self.status.pool.as_str())];
        let quote = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        let labels: Vec<String> =
            pool.iter().chain(labels).map(|(key, text)| format!("{key}=\"{}\"", quote(text))).collect();
        let _ = writeln!(self.text, "stratusfs_{}{{{}}} {value}", self.family, labels.join(","));
    }

    fn per_disk<T: Display>(&mut self, value: impl Fn(&DiskStatus) -> T) {
        for disk in disks_by_path(self.status) {
            self.sample(&[("cloud", &disk.cloud), ("disk", &disk.path)], value(disk));
        }
    }

    fn of_tier(&mut self, value: impl Fn(&Fast) -> u64) {
        if let Some(fast) = &self.status.fast {
            self.sample(&[], value(fast));
        }
    }

    /// Jobs of one kind are added up, as a series may appear only once. The label is `kind`, because
    /// Prometheus keeps `job` for itself.
    fn per_job(&mut self, value: impl Fn(&JobStatus) -> u64) {
        let mut sums = std::collections::BTreeMap::new();
        for job in &self.status.jobs {
            *sums.entry(&job.name).or_insert(0) += value(job);
        }
        sums.into_iter().for_each(|(kind, sum)| self.sample(&[("kind", kind)], sum));
    }
}

fn render_buckets(page: &mut Page) {
    let buckets = Vec::from_iter(disks_by_path(page.status).filter_map(|disk| Some((disk, disk.bucket?))));
    page.family("bucket_requests_total", "Requests to the bucket, with those that were repeated.");
    for (disk, traffic) in &buckets {
        for (kind, requests) in traffic.requests() {
            page.sample(&[("cloud", &disk.cloud), ("disk", &disk.path), ("request", kind)], requests);
        }
    }
    let mut per_bucket = |family, help, value: fn(&Traffic) -> u64| {
        page.family(family, help);
        for (disk, traffic) in &buckets {
            page.sample(&[("cloud", &disk.cloud), ("disk", &disk.path)], value(traffic));
        }
    };
    per_bucket("bucket_retries_total", "Requests that repeated a failed one.", |traffic| traffic.retries);
    per_bucket("bucket_sent_bytes_total", "Bytes uploaded.", |traffic| traffic.bytes_sent);
    per_bucket("bucket_received_bytes_total", "Bytes downloaded.", |traffic| traffic.bytes_received);
}

fn render(status: &Status) -> String {
    use DiskState::{Faulted, Foreign, Missing, Offline, Online};
    let mut page = Page { text: String::new(), status, family: "" };
    let Status { reads, space, .. } = status;

    page.family("health", "1 for the pool's present health.");
    for health in [Health::Healthy, Health::Degraded, Health::Damaged] {
        page.sample(&[("health", &name(health))], u8::from(status.health == health));
    }
    page.family("margin", "How many more disks may be lost, chosen in the worst way.")
        .sample(&[], status.margin);
    page.family("writable", "1 if the pool takes writes.").sample(&[], u8::from(status.writable));
    page.family("read_bytes_total", "File bytes served at each level.");
    let levels =
        [("direct", reads.direct), ("local", reads.local), ("group", reads.group), ("global", reads.global)];
    levels.into_iter().for_each(|(level, bytes)| page.sample(&[("level", level)], bytes));

    page.family("live_bytes", "File bytes, with shared ones counted once.").sample(&[], space.live);
    page.family("snapshot_bytes", "The live bytes that only snapshots hold.").sample(&[], space.snapshots);
    page.family("stored_bytes", "Shard bytes on all disks.").sample(&[], space.stored);
    page.family("available_bytes", "File bytes that can still be written.").sample(&[], space.available);
    page.family("saved_bytes", "How much less the file bytes take for being compressed.")
        .sample(&[], space.saved);
    page.family("fast_pending_bytes", "File bytes that only the fast disks have.")
        .of_tier(|fast| fast.pending_bytes);
    page.family("fast_cached_bytes", "What the cache takes on all fast disks.")
        .of_tier(|fast| fast.cached_bytes);
    page.family("fast_cache_hits_total", "Reads that the cache served.").of_tier(|fast| fast.cache_hits);
    page.family("fast_cache_misses_total", "Reads that waited for the slow disks.")
        .of_tier(|fast| fast.cache_misses);
    page.family("unhealed_bytes", "Shard bytes known to be absent or bad.")
        .sample(&[], status.unhealed_bytes);
    page.family("last_scrub_timestamp_seconds", "When the last whole scrub ended; 0 if none has.")
        .sample(&[], status.last_scrub.unwrap_or(0));

    page.family("disk_state", "1 for the disk's present state.");
    for disk in disks_by_path(status) {
        for state in [Online, Missing, Faulted, Offline, Foreign] {
            let labels = [("cloud", disk.cloud.as_str()), ("disk", &disk.path), ("state", &name(state))];
            page.sample(&labels, u8::from(disk.state == state));
        }
    }
    page.family("disk_read_bytes_total", "Shard bytes read.").per_disk(|disk| disk.bytes_read);
    page.family("disk_written_bytes_total", "Shard bytes written.").per_disk(|disk| disk.bytes_written);
    page.family("disk_checksum_errors_total", "Failed checksums.").per_disk(|disk| disk.checksum_errors);
    page.family("disk_io_errors_total", "Failed calls.").per_disk(|disk| disk.io_errors);
    page.family("disk_errors_since_clear", "Failed checksums and calls, through all mounts.")
        .per_disk(|disk| disk.errors_since_clear);
    page.family("disk_failing", "1 if the drive keeps erring, and should be replaced.")
        .per_disk(|disk| u8::from(disk.failing.is_some()));
    page.family("disk_latency_seconds", "Smoothed time of one read.").per_disk(|disk| disk.latency_seconds);
    page.family("disk_stored_bytes", "Shard bytes on the disk.").per_disk(|disk| disk.stored);
    page.family("disk_free_bytes", "Free space on the disk.").per_disk(|disk| disk.free);

    render_buckets(&mut page);

    page.family("jobs_running", "Jobs that are running.").sample(&[], status.jobs.len());
    page.family("job_done_bytes", "How far a running job has come.").per_job(|job| job.done_bytes);
    page.family("job_size_bytes", "All that a running job has to do.").per_job(|job| job.total_bytes);
    page.text
}
