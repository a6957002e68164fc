//! What can go wrong at start-up.

use std::{fmt, io};

/// Why the Layer could not be built or changed. It names the setting, its value, and what is accepted.
pub struct BuildError(Reason);

enum Reason {
    Setting { name: &'static str, value: String, accepted: &'static str },
    Thread(io::Error),
}

impl BuildError {
    pub(super) fn setting(
        name: &'static str,
        value: impl fmt::Debug,
        accepted: &'static str,
    ) -> Self {
        Self(Reason::Setting { name, value: format!("{value:?}"), accepted })
    }

    pub(super) fn thread(error: io::Error) -> Self {
        Self(Reason::Thread(error))
    }
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Reason::Setting { name, value, accepted } => {
                write!(f, "{name} is {value}; expected {accepted}")
            }
            Reason::Thread(error) => write!(f, "could not start waitchain's thread: {error}"),
        }
    }
}

/// As `Display`, because this is what `?` in `main` prints.
impl fmt::Debug for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for BuildError {}
