//! Keeps stamps out of shared caches, without changing what is cached.
//!
//! A stored stamp would show internal names to whoever asks next, and tell of a wait that is over.

use http::header::{AGE, CACHE_CONTROL, ETAG, EXPIRES, HeaderMap, LAST_MODIFIED};
use http::{Method, Response, StatusCode};

pub(super) fn stores_replies_to(method: &Method) -> bool {
    method == Method::GET || method == Method::HEAD
}

/// Whether the reply invites a shared cache to store it, or to update what it has stored.
pub(super) fn may_store<B>(reply: &Response<B>) -> bool {
    let headers = reply.headers();
    let mut directives = (headers.get_all(CACHE_CONTROL).iter())
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii);
    let forbids = |directive: &[u8]| {
        directive.eq_ignore_ascii_case(b"private") || directive.eq_ignore_ascii_case(b"no-store")
    };
    let invites = [CACHE_CONTROL, EXPIRES, ETAG, LAST_MODIFIED];
    !directives.any(forbids)
        && (reply.status() == StatusCode::NOT_MODIFIED
            || invites.iter().any(|name| headers.contains_key(name)))
}

/// Whether a cache says that it gave this reply.
pub(super) fn was_stored(reply: &HeaderMap) -> bool {
    reply.get(AGE).is_some_and(|age| age != "0")
}
