//! Names the peer of a request that goes to no named service.

use std::cell::RefCell;

use http::header::HOST;
use http::request::Parts;
use http::uri::Authority;

use crate::base::name::{Name, UNKNOWN, name};

/// The longest name that needs no allocation.
const INLINE_BYTES: usize = 23;
const KEPT: usize = 8;

thread_local! {
    /// The latest long names, such as a cluster gives its services, oldest first.
    static RECENT: RefCell<Vec<Name>> = const { RefCell::new(Vec::new()) };
}

/// The request's host and port, without credentials.
pub(super) fn name_of(request: &Parts) -> Name {
    let host_header = || request.headers.get(HOST)?.to_str().ok();
    let authority = request.uri.authority().map(Authority::as_str).or_else(host_header);
    let peer = authority.and_then(|authority| authority.rsplit('@').next()).unwrap_or(UNKNOWN);
    if peer.len() <= INLINE_BYTES {
        return name(peer);
    }
    let from_recent = |recent: &RefCell<Vec<Name>>| {
        let mut recent = recent.borrow_mut();
        recent.iter().find(|known| *known == peer).cloned().unwrap_or_else(|| {
            if recent.len() == KEPT {
                recent.remove(0);
            }
            let new = name(peer);
            recent.push(new.clone());
            new
        })
    };
    RECENT.try_with(from_recent).unwrap_or_else(|_| name(peer))
}
