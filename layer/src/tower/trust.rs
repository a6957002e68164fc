//! Which peers are trusted.

use std::sync::Arc;
use std::{env, fmt};

use http::HeaderValue;
use http::request::Parts;
use subtle::ConstantTimeEq;

const VARIABLE: &str = "WAITCHAIN_TOKEN";
const MAX_CHARS: usize = 256;
/// Marks a header's value as ours.
const PREFIX: &str = "waitchain=";

/// The user's test of a request.
#[derive(Clone)]
pub(super) struct Predicate(pub(super) Arc<dyn Fn(&Parts) -> bool + Send + Sync>);

impl fmt::Debug for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

/// A secret that services share, by which a server knows a caller of its own.
///
/// It is compared in constant time, sent as a sensitive header, and never shown by `Debug`. It
/// travels as it is, so use TLS where the network is not yours.
#[derive(Clone)]
pub struct Token(HeaderValue);

impl Token {
    /// Makes a token of `secret`, less any white space round it.
    ///
    /// # Errors
    ///
    /// Unless that is 1 to 256 visible ASCII characters.
    pub fn new(secret: impl AsRef<str>) -> Result<Self, TokenError> {
        Self::parse(secret.as_ref(), "the token")
    }

    /// As [`new`](Self::new), from the variable `WAITCHAIN_TOKEN`.
    ///
    /// # Errors
    ///
    /// If the variable is not set, or is not accepted.
    pub fn from_env() -> Result<Self, TokenError> {
        let unset = TokenError { subject: VARIABLE, fault: "is not set" };
        Self::parse(&env::var_os(VARIABLE).ok_or(unset)?.to_string_lossy(), VARIABLE)
    }

    fn parse(secret: &str, subject: &'static str) -> Result<Self, TokenError> {
        let secret = secret.trim();
        let fault = match HeaderValue::try_from(format!("{PREFIX}{secret}")) {
            _ if secret.is_empty() => "is empty",
            _ if secret.len() > MAX_CHARS => "is too long",
            Ok(mut value) if secret.bytes().all(|byte| byte.is_ascii_graphic()) => {
                value.set_sensitive(true);
                return Ok(Self(value));
            }
            _ => "has a character that is not accepted",
        };
        Err(TokenError { subject, fault })
    }

    pub(super) fn header(&self) -> HeaderValue {
        self.0.clone()
    }

    pub(super) fn matches(&self, presented: &HeaderValue) -> bool {
        self.0.as_bytes().ct_eq(presented.as_bytes()).into()
    }

    /// Whether `value` is anybody's token.
    pub(super) fn is_one(value: &HeaderValue) -> bool {
        value.as_bytes().starts_with(PREFIX.as_bytes())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").finish_non_exhaustive()
    }
}

/// Why a [`Token`] was refused. It never shows the secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TokenError {
    subject: &'static str,
    fault: &'static str,
}

impl fmt::Display for TokenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { subject, fault } = self;
        write!(f, "{subject} {fault}: expected 1 to {MAX_CHARS} visible ASCII characters")
    }
}

impl std::error::Error for TokenError {}
