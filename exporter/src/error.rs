//! What can go wrong at start-up.

use std::fmt;

/// Why the exporter could not be built. It names the setting, its value, and what is accepted.
/// It never shows a header's value.
pub struct Error(String);

impl Error {
    pub(crate) fn setting(name: &str, value: impl fmt::Debug, accepted: &str) -> Self {
        Self(format!("{name} is {value:?}; expected {accepted}"))
    }

    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self(message.to_string())
    }
}

impl From<waitchain::BuildError> for Error {
    fn from(error: waitchain::BuildError) -> Self {
        Self::new(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// As `Display`, because this is what `?` in `main` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
