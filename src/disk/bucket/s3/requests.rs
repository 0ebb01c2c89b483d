//! PUT, ranged GET, paged LIST and DELETE on one bucket, and the counts of them for one disk.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rusty_s3::actions::{ListObjectsV2, ListObjectsV2Response};
use rusty_s3::{S3Action, UrlStyle};
use ureq::http::Response;
use ureq::{Body, SendBody};

use super::failure::Failure;
use super::server::{Server, Try};
use crate::config::split_address;
use crate::disk::bucket::store::{Depth, Listing, ObjectStore, Stored};
use crate::disk::queue::note_progress;
use crate::disk::traffic::Traffic;

/// How long a signed request stays valid. A server checks that when the request begins.
const VALID_FOR: Duration = Duration::from_secs(15 * 60);
/// A page has at most 1,000 keys of 1,024 bytes, each of which may be spelled with three.
const MAX_PAGE_BYTES: u64 = 8 << 20;
const DELETIONS_AT_ONCE: usize = 16;
/// An upload of more than this may still be under way when the server refuses it.
const BUFFERED_BYTES: usize = 16 << 10;

pub struct S3 {
    pub bucket: String,
    /// Or else why it is not known.
    server: Mutex<Result<Arc<Server>, String>>,
    traffic: Mutex<Traffic>,
}

/// One try of one request.
struct Exchange<'a> {
    server: &'a Server,
    bucket: &'a rusty_s3::Bucket,
    this: &'a Try,
    traffic: &'a Mutex<Traffic>,
}

impl S3 {
    pub fn new(address: &Path, server: Result<Arc<Server>, String>) -> Self {
        let (bucket, _) = split_address(address).unwrap_or_default();
        Self { bucket: bucket.to_owned(), server: server.into(), traffic: Mutex::default() }
    }

    pub fn server(&self) -> Result<Arc<Server>, String> {
        self.server.lock().clone()
    }

    pub fn set_server(&self, server: Arc<Server>) {
        *self.server.lock() = Ok(server);
    }

    pub fn traffic(&self) -> Traffic {
        *self.traffic.lock()
    }

    fn request<T>(&self, mut send: impl FnMut(Exchange) -> Result<T, Failure>) -> io::Result<T> {
        let server = self.server().map_err(Failure::Settings)?;
        // The bucket goes in the path, since in front of the host it would name another server.
        let region = server.config.signing_region();
        let bucket = server.config.endpoint.parse().ok();
        let bucket = bucket
            .and_then(|url| rusty_s3::Bucket::new(url, UrlStyle::Path, self.bucket.clone(), region).ok());
        let bucket =
            bucket.ok_or_else(|| Failure::Settings("`endpoint` is no valid address; correct it".into()))?;
        Ok(server.request(|this| {
            self.traffic.lock().retries += u64::from(!this.is_first);
            send(Exchange { server: &server, bucket: &bucket, this, traffic: &self.traffic })
        })?)
    }
}

impl ObjectStore for S3 {
    fn put(&self, key: &str, bytes: &[u8]) -> io::Result<Stored> {
        self.request(|exchange| match exchange.put(key, bytes) {
            Ok(()) => Ok(if exchange.this.is_first { Stored::AtOnce } else { Stored::OnRetry }),
            // A server that refuses an upload may hang up on it, so a short request has to find out why.
            Err(cut @ Failure::Unreachable(_)) if bytes.len() > BUFFERED_BYTES => {
                Err(exchange.list_page(key, Depth::Shallow, None).err().unwrap_or(cut))
            }
            Err(failure) => Err(failure),
        })
    }

    fn get(&self, key: &str, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.request(|exchange| exchange.get(key, offset, into))
    }

    fn list(&self, prefix: &str, depth: Depth) -> io::Result<Listing> {
        let (mut listing, mut token) = (Listing::default(), None);
        loop {
            let page = self.request(|exchange| exchange.list_page(prefix, depth, token.as_deref()))?;
            // A listing that is misread must not pass for one without our files.
            let odd = |what: &str| io::Error::from(Failure::Unexpected(format!("a listing with {what}")));
            for object in page.contents {
                listing.objects.push((object.key, object.size.ok_or_else(|| odd("no sizes"))?));
            }
            listing.folders.extend(page.common_prefixes.into_iter().map(|folder| folder.prefix));
            if page.next_continuation_token.is_none() {
                let mut keys = listing.objects.iter().map(|(key, _)| key).chain(&listing.folders);
                if !keys.all(|key| key.starts_with(prefix)) {
                    return Err(odd("keys that were not asked for"));
                }
                // Some servers name a folder again on each page that it reaches into.
                listing.folders.sort_unstable();
                listing.folders.dedup();
                return Ok(listing);
            }
            if std::mem::replace(&mut token, page.next_continuation_token) == token {
                return Err(odd("no end"));
            }
        }
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        let delete = |key: &String| self.request(|exchange| exchange.delete(key));
        keys.chunks(DELETIONS_AT_ONCE).try_for_each(|keys| {
            thread::scope(|scope| {
                let start = |key| (key, thread::Builder::new().spawn_scoped(scope, move || delete(key)));
                let others = Vec::from_iter(keys[1..].iter().map(start));
                delete(&keys[0])?;
                others.into_iter().try_for_each(|(key, started)| match started {
                    Ok(running) => running.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                    Err(_) => delete(key),
                })
            })
        })
    }

    fn size_limit(&self) -> Option<u64> {
        self.server().ok()?.config.size
    }
}

fn successful(answer: Result<Response<Body>, ureq::Error>) -> Result<Response<Body>, Failure> {
    let answer = answer?;
    if answer.status().is_success() { Ok(answer) } else { Err(Failure::of_answer(answer)) }
}

impl Exchange<'_> {
    fn put(&self, key: &str, bytes: &[u8]) -> Result<(), Failure> {
        self.traffic.lock().puts += 1;
        let url = self.bucket.put_object(Some(&self.this.credentials), key).sign(VALID_FOR);
        let request = self.this.agent.put(url.as_str()).header("content-length", bytes.len());
        let answer =
            successful(request.send(SendBody::from_reader(&mut Upload { rest: bytes, exchange: self })))?;
        // Any web server may say 200, and that must not pass for the bytes being stored.
        if !answer.headers().contains_key("etag") {
            return Err(Failure::Unexpected("an upload without an ETag".into()));
        }
        self.download(answer).finish();
        Ok(())
    }

    fn get(&self, key: &str, offset: u64, into: &mut [u8]) -> Result<(), Failure> {
        self.traffic.lock().gets += 1;
        let (url, len) =
            (self.bucket.get_object(Some(&self.this.credentials), key).sign(VALID_FOR), into.len() as u64);
        let range = format!("bytes={offset}-{}", offset + len - 1);
        let answer = successful(self.this.agent.get(url.as_str()).header("range", range).call())?;
        let (told_range, body_bytes) =
            (answer.headers().get("content-range"), answer.body().content_length());
        let told_start = told_range
            .and_then(|range| range.to_str().ok()?.strip_prefix("bytes ")?.split('-').next()?.parse().ok());
        // Some servers answer a range with 200. The body is then the range, or else the whole object.
        let is_range = answer.status() == 206 || body_bytes == Some(len);
        let start: u64 = told_start.unwrap_or(if is_range { offset } else { 0 });
        let skipped =
            offset.checked_sub(start).ok_or_else(|| Failure::Unexpected("with the wrong range".into()))?;
        if body_bytes.is_some_and(|bytes| bytes < skipped + len) {
            return Err(Failure::TooShort);
        }
        let mut body = self.download(answer);
        io::copy(&mut body.by_ref().take(skipped), &mut io::sink())?;
        body.read_exact(into)?;
        body.finish();
        Ok(())
    }

    fn list_page(
        &self,
        prefix: &str,
        depth: Depth,
        token: Option<&str>,
    ) -> Result<ListObjectsV2Response, Failure> {
        self.traffic.lock().lists += 1;
        let mut action = self.bucket.list_objects_v2(Some(&self.this.credentials));
        action.with_prefix(prefix);
        if depth == Depth::Shallow {
            action.with_delimiter("/");
        }
        if let Some(token) = token {
            action.with_continuation_token(token);
        }
        let answer = successful(self.this.agent.get(action.sign(VALID_FOR).as_str()).call());
        let mut page = Vec::new();
        self.download(answer.map_err(about_bucket)?).take(MAX_PAGE_BYTES).read_to_end(&mut page)?;
        let parsed = ListObjectsV2::parse_response(&String::from_utf8_lossy(&page));
        parsed.map_err(|_| Failure::Unexpected("with something other than a listing".into()))
    }

    fn delete(&self, key: &str) -> Result<(), Failure> {
        self.traffic.lock().deletes += 1;
        let url = self.bucket.delete_object(Some(&self.this.credentials), key).sign(VALID_FOR);
        match successful(self.this.agent.delete(url.as_str()).call()) {
            Err(Failure::NoSuchKey) => Ok(()),
            answer => answer.map(|answer| self.download(answer).finish()),
        }
    }

    fn download(&self, answer: Response<Body>) -> Download<'_> {
        Download { body: answer.into_body().into_reader(), traffic: self.traffic }
    }
}

/// A listing is of no one object. Such an answer to it comes from an endpoint that names the bucket already.
fn about_bucket(failure: Failure) -> Failure {
    if failure.is_about_object() {
        Failure::Unexpected("a listing as if it were an object".into())
    } else {
        failure
    }
}

/// The body of a PUT, which is counted and held to the rate.
struct Upload<'a> {
    rest: &'a [u8],
    exchange: &'a Exchange<'a>,
}

impl Read for Upload<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let wanted = into.len().min(self.rest.len());
        let len = self.exchange.server.throttle.as_ref().map_or(wanted, |throttle| throttle.take(wanted));
        note_progress();
        self.exchange.traffic.lock().bytes_sent += len as u64;
        self.rest.read(&mut into[..len])
    }
}

struct Download<'a> {
    body: ureq::BodyReader<'static>,
    traffic: &'a Mutex<Traffic>,
}

impl Download<'_> {
    /// A connection is used again only once the end of its answer has been seen.
    fn finish(mut self) {
        let _ = self.read(&mut [0]);
    }
}

impl Read for Download<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.body.read(into)?;
        note_progress();
        self.traffic.lock().bytes_received += len as u64;
        Ok(len)
    }
}
