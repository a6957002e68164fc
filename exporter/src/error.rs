//! What can go wrong at start-up.

use std::fmt;

/// Why the exporter could not be built. It names the setting, its value, and what is accepted.
/// It never shows a header's value.
pub struct Error {
    message: String,
    is_forgiven: bool,
}

impl Error {
    pub(crate) fn setting(name: &str, value: impl fmt::Debug, accepted: &str) -> Self {
        Self::new(format!("{name} is {value:?}; expected {accepted}")).caused_by(name)
    }

    pub(crate) fn new(message: impl fmt::Display) -> Self {
        Self { message: message.to_string(), is_forgiven: false }
    }

    /// Notes the variable or method without which there would be no error.
    pub(crate) fn caused_by(self, name: &str) -> Self {
        Self { is_forgiven: name.starts_with("OTEL_"), ..self }
    }

    /// The `OTEL_*` variables are set for the host's own SDK, and must not stop the host.
    pub(crate) fn is_forgiven(&self) -> bool {
        self.is_forgiven
    }
}

impl From<waitchain::BuildError> for Error {
    fn from(error: waitchain::BuildError) -> Self {
        Self::new(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// As `Display`, because this is what `?` in `main` prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
