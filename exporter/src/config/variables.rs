//! Reads environment variables, and remembers where each value came from.

use std::collections::HashMap;
use std::env;
use std::ffi::OsString;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::error::Error;

/// Longer times are cut to this, so that they can be added to any instant.
const FOR_EVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

pub(crate) struct Variables(pub(super) HashMap<OsString, OsString>);

/// A value, and the variable or method that gave it.
#[derive(Clone)]
pub(crate) struct Given<T> {
    pub(crate) name: String,
    pub(crate) value: T,
}

impl Variables {
    pub(crate) fn of_process() -> Self {
        Self(env::vars_os().collect())
    }

    /// A variable that is empty counts as unset.
    pub(super) fn get(&self, name: &str) -> Result<Option<Given<String>>, Error> {
        let Some(raw) = self.0.get(&OsString::from(name)) else { return Ok(None) };
        let text = raw.to_str().ok_or_else(|| Error::new(format!("{name} is not UTF-8")))?.trim();
        Ok((!text.is_empty()).then(|| Given::new(name, text.to_owned())))
    }
}

impl<T> Given<T> {
    pub(super) fn new(name: &str, value: T) -> Self {
        Self { name: name.to_owned(), value }
    }
}

impl Given<String> {
    pub(super) fn parse<T>(
        &self,
        accepted: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Error> {
        parse(&self.value.to_ascii_lowercase())
            .ok_or_else(|| Error::setting(&self.name, &self.value, accepted))
    }

    pub(super) fn flag(&self) -> Result<bool, Error> {
        self.parse("true or false", |text| text.parse().ok())
    }

    /// Zero means no limit.
    pub(super) fn timeout(&self) -> Result<Duration, Error> {
        let time = self.parse("a whole number of milliseconds", milliseconds)?;
        Ok(if time.is_zero() { FOR_EVER } else { time })
    }

    pub(super) fn interval(&self) -> Result<Duration, Error> {
        self.parse("a whole number of milliseconds above zero", |text| {
            milliseconds(text).filter(|time| !time.is_zero())
        })
    }

    /// The entries of `key=value,key=value`, percent-decoded; `None` for one that is not so.
    pub(super) fn pairs(&self) -> impl Iterator<Item = Option<(String, String)>> {
        let decode = |text: &str| Some(percent_decode_str(text.trim()).decode_utf8().ok()?.into());
        self.value.split(',').filter(|entry| !entry.trim().is_empty()).map(move |entry| {
            let (key, value) = entry.split_once('=').filter(|(key, _)| !key.trim().is_empty())?;
            Some((decode(key)?, decode(value)?))
        })
    }
}

fn milliseconds(text: &str) -> Option<Duration> {
    text.parse().ok().map(Duration::from_millis).map(finite)
}

pub(super) fn finite(time: Duration) -> Duration {
    time.min(FOR_EVER)
}

/// Checks a time that was given to the builder's `method`.
pub(super) fn above_zero(method: &str, time: Duration) -> Result<Duration, Error> {
    if time.is_zero() {
        return Err(Error::setting(method, time, "a duration above zero"));
    }
    Ok(finite(time))
}

/// The builder's choice, or else the variable as `read` takes it, or else the default.
pub(super) fn choose<T>(
    chosen: Option<T>,
    variable: impl FnOnce() -> Result<Option<Given<String>>, Error>,
    read: impl FnOnce(&Given<String>) -> Result<T, Error>,
    default: T,
) -> Result<T, Error> {
    match chosen {
        Some(value) => Ok(value),
        None => variable()?.as_ref().map_or(Ok(default), read),
    }
}
