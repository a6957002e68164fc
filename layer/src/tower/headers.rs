//! waitchain's headers.

use http::header::{HeaderMap, HeaderName, HeaderValue};

use super::trust::Token;
use crate::stamp::Stamp;

pub(super) const STAMP: HeaderName = HeaderName::from_static(Stamp::KEY);
pub(super) const TOKEN: HeaderName = HeaderName::from_static("waitchain-token");
/// Carries the token through a client that follows redirects out of our sight. Of the headers that
/// reqwest drops on the way to another origin, this obsolete one alone means nothing to servers.
pub(super) const SAME_ORIGIN_TOKEN: HeaderName = HeaderName::from_static("cookie2");

/// The empty stamp, which only asks for one in return.
const ASK: &str = "AQA";

/// What a request had of ours.
#[derive(Default)]
pub(super) struct Taken {
    pub(super) ask: Option<HeaderValue>,
    pub(super) token: Option<HeaderValue>,
}

/// Removes our headers from a request.
pub(super) fn take(headers: &mut HeaderMap) -> Taken {
    let mut taken = Taken { ask: take_stamp(headers), token: remove(headers, TOKEN) };
    if !has(headers, &SAME_ORIGIN_TOKEN) {
        return taken;
    }
    let shared = headers.get_all(SAME_ORIGIN_TOKEN);
    if let Some(token) = shared.iter().find(|value| Token::is_one(value)).cloned() {
        let others: Vec<_> = shared.iter().filter(|value| !Token::is_one(value)).cloned().collect();
        headers.remove(SAME_ORIGIN_TOKEN);
        headers.extend(others.into_iter().map(|value| (SAME_ORIGIN_TOKEN, value)));
        taken.token.get_or_insert(token);
    }
    taken
}

/// Removes every stamp, and gives the first.
pub(super) fn take_stamp(headers: &mut HeaderMap) -> Option<HeaderValue> {
    remove(headers, STAMP)
}

#[inline(always)]
fn remove(headers: &mut HeaderMap, name: HeaderName) -> Option<HeaderValue> {
    has(headers, &name).then(|| headers.remove(name))?
}

/// Most names that we look for are absent, and to pass a few headers costs less than to hash one.
#[inline(always)]
fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|key| key == name)
}

/// Adds the ask for a stamp: `stamp`, or else the empty one.
pub(super) fn put_ask(headers: &mut HeaderMap, stamp: Option<Stamp>) {
    match stamp {
        Some(stamp) => put_stamp(headers, &stamp),
        None => put(headers, STAMP, HeaderValue::from_static(ASK)),
    }
}

/// What an ask carries, if it is not the empty stamp.
pub(super) fn read_ask(ask: &HeaderValue) -> Option<Stamp> {
    (ask != ASK).then(|| Stamp::from_text(ask))
}

pub(super) fn put_stamp(headers: &mut HeaderMap, stamp: &Stamp) {
    if let Ok(mut value) = HeaderValue::try_from(stamp.to_text()) {
        // No two are alike, so in HTTP/2's table they would only push out the host's own headers.
        value.set_sensitive(true);
        put(headers, STAMP, value);
    }
}

pub(super) fn put(headers: &mut HeaderMap, name: HeaderName, value: HeaderValue) {
    // A full map goes without: `append` would panic.
    let _ = headers.try_append(name, value);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stamp::Content;

    #[test]
    fn the_ask_is_the_empty_stamp() {
        assert_eq!(Stamp(Ok(Content::default())).to_text(), ASK);
    }
}
