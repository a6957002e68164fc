//! The tower middleware, between real clients and servers on loopback.

mod caches;
mod frameworks;
mod incidents;
mod naming;
mod support;
mod token;
mod trust;
