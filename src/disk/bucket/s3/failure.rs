//! What a failed request means, and what the owner can do about it.
//!
//! Of a server's answer only the error's code and a region are repeated, since the rest may hold credentials.

use std::io::{self, ErrorKind, Read};

use jiff::Timestamp;
use jiff::fmt::rfc2822::DateTimeParser;
use ureq::Body;
use ureq::http::Response;

const MAX_ERROR_BYTES: u64 = 64 << 10;
const MAX_WORD_BYTES: usize = 64;
/// S3 refuses a request whose time is this far from its own.
const MAX_CLOCK_ERROR_SECONDS: i64 = 15 * 60;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("there is no such object")]
    NoSuchKey,
    #[error("the object is shorter than it was")]
    TooShort,
    #[error("the provider has no more room for this bucket; raise its quota, or lower `size`")]
    Full,
    #[error("the endpoint cannot be reached ({0}); check the network and `endpoint`")]
    Unreachable(String),
    #[error("the endpoint does not answer in time; check the network, or raise `disk_timeout`")]
    TimedOut,
    #[error("the provider has an outage, and keeps answering {0}; wait for it to end")]
    Outage(String),
    #[error("the provider keeps throttling requests; wait, or set a lower `upload_rate`")]
    Throttled,
    #[error("the credentials have expired; put new ones in the credentials file, which is read again")]
    Expired,
    #[error(
        "the credentials are refused ({0}); check them, and that they may list, read, write and delete here"
    )]
    Refused(String),
    #[error("this machine's clock is {0}, so the provider refuses its requests; set the clock")]
    WrongClock(String),
    #[error("the bucket is in {0}; correct `region`, and `endpoint` if that names one")]
    WrongRegion(String),
    #[error("the endpoint redirects to another server, which is never followed; correct `endpoint`")]
    Redirected,
    #[error("the bucket does not exist; create it, or correct its name or `endpoint`")]
    NoSuchBucket,
    #[error("an object has been archived; restore it, and keep lifecycle rules away from this prefix")]
    Archived,
    #[error(
        "TLS with the endpoint fails ({0}); check `endpoint`, or name its authority's certificate as `ca_file`"
    )]
    Tls(String),
    #[error("the endpoint answers {0}; check that `endpoint` is an S3 server")]
    Unexpected(String),
    /// A whole sentence, with its remedy.
    #[error("{0}")]
    Settings(String),
}

impl Failure {
    /// Whether the same request may well succeed in a moment.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Unreachable(_) | Self::TimedOut | Self::Outage(_) | Self::Throttled)
    }

    /// Whether the server works, and this is its word on one object.
    pub fn is_about_object(&self) -> bool {
        matches!(self, Self::NoSuchKey | Self::TooShort | Self::Full)
    }

    /// The meaning of an answer whose status is not one of success.
    pub fn of_answer(answer: Response<Body>) -> Self {
        let header =
            |name| answer.headers().get(name).and_then(|value| value.to_str().ok()).map(str::to_owned);
        let time = header("date").and_then(|date| DateTimeParser::new().parse_timestamp(date).ok());
        let seconds_ahead = time.map(|theirs| Timestamp::now().as_second() - theirs.as_second());
        let (status, region, mut body) =
            (answer.status().as_u16(), header("x-amz-bucket-region"), Vec::new());
        match answer.into_body().into_reader().take(MAX_ERROR_BYTES).read_to_end(&mut body) {
            Ok(_) => {
                Self::classify(status, &String::from_utf8_lossy(&body), region.as_deref(), seconds_ahead)
            }
            Err(error) => error.into(),
        }
    }

    fn classify(status: u16, body: &str, region: Option<&str>, seconds_ahead: Option<i64>) -> Self {
        let (code, message) = (word_after(body, "<Code>").unwrap_or_default(), element(body, "Message"));
        let says = |words: &str| message.to_lowercase().contains(words);
        let shown = format!("{status} {code}").trim_end().to_owned();
        let region =
            word_after(body, "<Region>").or(word_after(message, "expecting ")).or(region.and_then(word));
        let wrong_region =
            || Self::WrongRegion(region.map_or("another region".into(), |name| format!("the region {name}")));
        let clock_error = seconds_ahead.filter(|seconds| seconds.abs() >= MAX_CLOCK_ERROR_SECONDS);
        let wrong_clock = || {
            Self::WrongClock(clock_error.map_or("wrong".into(), |seconds| {
                format!(
                    "{} minutes {}",
                    (seconds.abs() + 30) / 60,
                    if seconds > 0 { "ahead" } else { "behind" }
                )
            }))
        };
        match (status, code) {
            (404, "NoSuchKey") => Self::NoSuchKey,
            (_, "NoSuchBucket") => Self::NoSuchBucket,
            (416, _) => Self::TooShort,
            (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => Self::Full,
            (429, _) | (_, "SlowDown" | "Throttling" | "RequestLimitExceeded" | "TooManyRequests") => {
                Self::Throttled
            }
            (_, "ExpiredToken" | "TokenRefreshRequired") => Self::Expired,
            (_, "RequestTimeTooSkewed") => wrong_clock(),
            (_, "InvalidObjectState") => Self::Archived,
            (_, "PermanentRedirect" | "IllegalLocationConstraintException" | "InvalidRegion") => {
                wrong_region()
            }
            (400, _) if says("region") => wrong_region(),
            (300..400, _) => Self::Redirected,
            (408 | 500 | 502..600, _) | (_, "RequestTimeout" | "OperationAborted" | "IncompleteBody") => {
                Self::Outage(shown)
            }
            // A signed address that is out of its time is refused as `AccessDenied`.
            (400 | 403, _)
                if clock_error.is_some() || says("request has expired") || says("not yet valid") =>
            {
                wrong_clock()
            }
            (401 | 403, _) | (_, "InvalidToken") => Self::Refused(shown),
            _ => Self::Unexpected(shown),
        }
    }
}

fn element<'a>(body: &'a str, name: &str) -> &'a str {
    let rest = body.split_once(&format!("<{name}>")).map_or("", |(_, rest)| rest);
    rest.split('<').next().unwrap_or_default()
}

/// The word that the text begins with, in quotes or not, if it is short and plain enough to be shown.
fn word(text: &str) -> Option<&str> {
    let text = ["'", "&apos;", "&#39;"].iter().find_map(|quote| text.strip_prefix(quote)).unwrap_or(text);
    let word = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '-').next()?;
    (1..=MAX_WORD_BYTES).contains(&word.len()).then_some(word)
}

fn word_after<'a>(text: &'a str, mark: &str) -> Option<&'a str> {
    word(text.split_once(mark)?.1)
}

impl From<ureq::Error> for Failure {
    fn from(error: ureq::Error) -> Self {
        match error {
            ureq::Error::Timeout(_) => Self::TimedOut,
            ureq::Error::HostNotFound => Self::Unreachable("its name is not known".into()),
            ureq::Error::Rustls(error) => Self::Tls(error.to_string()),
            ureq::Error::Io(error) => {
                match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
                    Some(error) => Self::Tls(error.to_string()),
                    None if error.kind() == ErrorKind::TimedOut => Self::TimedOut,
                    None => Self::Unreachable(error.to_string()),
                }
            }
            // The others may quote the signed address.
            _ => Self::Unreachable("the exchange broke down".into()),
        }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        ureq::Error::from(error).into()
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::NoSuchKey => ErrorKind::NotFound,
            Failure::TooShort => ErrorKind::UnexpectedEof,
            Failure::Full => ErrorKind::StorageFull,
            Failure::TimedOut => ErrorKind::TimedOut,
            _ => ErrorKind::Other,
        };
        Self::new(kind, failure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, code: &str, message: &str) -> Failure {
        let body = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>");
        Failure::classify(status, &body, None, Some(1))
    }

    #[test]
    fn only_no_such_key_means_absent() {
        assert_eq!(answer(404, "NoSuchKey", ""), Failure::NoSuchKey);
        for other in [answer(404, "NoSuchBucket", ""), answer(404, "", ""), answer(403, "AccessDenied", "")] {
            assert_eq!(io::Error::from(other).kind(), ErrorKind::Other);
        }
    }

    #[test]
    fn refusals_of_a_signed_address_are_told_apart() {
        let wrong = "Error parsing the X-Amz-Credential parameter; the region 'a-1' is wrong; expecting &apos;b-2&apos;";
        assert_eq!(
            answer(400, "AuthorizationQueryParametersError", wrong),
            Failure::WrongRegion("the region b-2".into())
        );
        assert_eq!(answer(403, "AccessDenied", "Request has expired"), Failure::WrongClock("wrong".into()));
        assert_eq!(answer(400, "ExpiredToken", "The provided token has expired."), Failure::Expired);
        assert_eq!(
            Failure::classify(403, "", None, Some(-3600)),
            Failure::WrongClock("60 minutes behind".into())
        );
        assert_eq!(answer(403, "Odd\x1b[2J", "key"), Failure::Refused("403 Odd".into()));
    }
}
