//! Keeps stamps out of shared caches, without changing what is cached.
//!
//! A stored stamp would show internal names to whoever asks next, and tell of a wait that is over.

use http::header::{AGE, CACHE_CONTROL, ETAG, EXPIRES, HeaderMap, HeaderName, LAST_MODIFIED};
use http::{Method, Response, StatusCode};

pub(super) fn stores_replies_to(method: &Method) -> bool {
    method == Method::GET || method == Method::HEAD
}

/// Whether the reply invites a shared cache to store it, or to update what it has stored.
pub(super) fn may_store<B>(reply: &Response<B>) -> bool {
    let headers = reply.headers();
    let invites_any = reply.status() == StatusCode::NOT_MODIFIED
        || [CACHE_CONTROL, EXPIRES, ETAG, LAST_MODIFIED].iter().any(|it| headers.contains_key(it));
    (invites_any && !says(headers, &CACHE_CONTROL, &["private", "no-store"]))
        || headers.keys().any(|name| invites_some(headers, name))
}

/// Whether `name` is a header for one kind of cache, which then ignores `Cache-Control`, and lets
/// that cache store the reply.
fn invites_some(headers: &HeaderMap, name: &HeaderName) -> bool {
    match name.as_str() {
        // After a `;` a directive names the one cache that it is for, and wins there.
        "surrogate-control" | "edge-control" => {
            !says(headers, name, &["no-store"])
                || directives(headers, name).any(|directive| directive.contains(&b';'))
        }
        "x-accel-expires" => !says(headers, name, &["0"]),
        // `CDN-Cache-Control`, and each vendor's own.
        other => {
            other.ends_with("-cache-control") && !says(headers, name, &["private", "no-store"])
        }
    }
}

fn says(headers: &HeaderMap, name: &HeaderName, any_of: &[&str]) -> bool {
    directives(headers, name)
        .any(|directive| any_of.iter().any(|word| directive.eq_ignore_ascii_case(word.as_bytes())))
}

fn directives<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> {
    (headers.get_all(name).into_iter())
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

/// Whether a cache says that it gave this reply.
pub(super) fn was_stored(reply: &HeaderMap) -> bool {
    reply.get(AGE).is_some_and(|age| age != "0")
}
