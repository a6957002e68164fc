//! What a resource is called, in a form that costs nothing until it is read.

use std::panic::Location;

use crate::base::name::{Name, static_name};
use crate::base::party::LocalSite;

#[derive(Clone, Copy)]
pub(crate) enum Label {
    CreatedAt(&'static Location<'static>),
    Named(&'static str),
}

impl Label {
    pub(crate) fn name(self) -> Name {
        match self {
            Self::CreatedAt(location) => LocalSite::of(location).name(),
            Self::Named(name) => static_name(name),
        }
    }
}
