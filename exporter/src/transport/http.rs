//! OTLP over HTTP.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER};
use http::response::Parts;
use http::{HeaderMap, HeaderValue};

use super::failure::{Failure, Retry};
use super::payload::Payload;

pub(super) fn frame(payload: &Payload, headers: &mut HeaderMap) -> Bytes {
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
    if payload.is_gzip {
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    }
    payload.bytes.clone()
}

/// This serves gRPC too, which takes these four from a proxy as `UNAVAILABLE`.
pub(super) fn check_status(head: &Parts) -> Result<(), Failure> {
    let retry = match head.status.as_u16() {
        200..=299 => return Ok(()),
        429 | 502 | 503 | 504 => {
            retry_after(&head.headers).map_or(Retry::WithBackoff, Retry::After)
        }
        _ => Retry::Never,
    };
    Err(Failure::new(retry, format!("HTTP {}", head.status)))
}

/// Whether an answer may tell of a partial success. Some backends acknowledge in JSON or in text.
pub(super) fn may_be_protobuf(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map(|value| value.to_str().unwrap_or_default());
    content_type.is_none_or(|name| name.contains("protobuf"))
}

fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    match text.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok(),
    }
}
