//! Reads environment variables, and remembers where each value came from.

use std::collections::HashMap;
use std::env;
use std::ffi::{OsStr, OsString};
use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::error::Error;
use crate::warnings::Warnings;

/// Longer times are cut to this, so that they can be added to any instant.
const FOR_EVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

pub(super) const IGNORED: &str = "it is ignored";

pub(crate) struct Variables<'a> {
    pub(super) values: HashMap<OsString, OsString>,
    pub(super) warnings: &'a Warnings,
}

/// A value, and the variable or method that gave it.
#[derive(Clone)]
pub(crate) struct Given<T> {
    pub(crate) name: String,
    pub(crate) value: T,
}

impl<'a> Variables<'a> {
    pub(crate) fn of_process(warnings: &'a Warnings) -> Self {
        Self { values: env::vars_os().collect(), warnings }
    }

    /// A variable that is empty counts as unset. One that is not UTF-8 is set, to a bad value.
    pub(super) fn get(&self, name: &str) -> Option<Given<String>> {
        let text = self.values.get(OsStr::new(name))?.to_string_lossy();
        (!text.trim().is_empty()).then(|| Given::new(name, text.trim().to_owned()))
    }

    /// As OpenTelemetry specifies, a bad value is warned of and counts as unset.
    pub(super) fn read<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&Given<String>) -> Result<T, Error>,
    ) -> Option<T> {
        parse(&self.get(name)?).map_err(|error| self.warnings.add(error, IGNORED)).ok()
    }

    /// As OpenTelemetry specifies, any value but `true` is false.
    pub(super) fn is_true(&self, given: Option<Given<String>>) -> bool {
        given.is_some_and(|given| {
            let flag = given.parse("true or false", |text| text.parse().ok());
            flag.map_err(|error| self.warnings.add(error, "it counts as false")).unwrap_or(false)
        })
    }

    /// Gives `keep` each entry of `key=value,key=value`, percent-decoded. An entry that is not so,
    /// or that `keep` refuses, is warned of. Not even its key is shown: it may be part of a secret.
    pub(super) fn each_pair(
        &self,
        list: &Given<String>,
        accepted: &str,
        mut keep: impl FnMut(String, String) -> Option<()>,
    ) {
        let entries = list.value.split(',').filter(|entry| !entry.trim().is_empty());
        let bad: Vec<_> = (entries.zip(1..))
            .filter(|(entry, _)| pair(entry).and_then(|(key, value)| keep(key, value)).is_none())
            .map(|(_, number): (_, usize)| number.to_string())
            .collect();
        if !bad.is_empty() {
            let cause = bad_entry(&list.name, &bad.join(", "), accepted);
            self.warnings.add(cause, "the other entries are used");
        }
    }
}

fn pair(entry: &str) -> Option<(String, String)> {
    let decode = |text: &str| Some(percent_decode_str(text.trim()).decode_utf8().ok()?.into());
    let (key, value) = entry.split_once('=').filter(|(key, _)| !key.trim().is_empty())?;
    decode(key).zip(decode(value)).filter(|_| is_whole(entry))
}

/// Whether `text` was UTF-8 in its variable.
pub(super) fn is_whole(text: &str) -> bool {
    !text.contains(char::REPLACEMENT_CHARACTER)
}

pub(super) fn bad_entry(source: &str, number: &str, accepted: &str) -> Error {
    Error::new(format!(
        "{source}: entry {number} is not valid (it is not shown, as it may be secret); \
         expected {accepted}"
    ))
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
}

fn milliseconds(text: &str) -> Option<Duration> {
    text.parse().ok().map(Duration::from_millis).map(finite)
}

pub(super) fn finite(time: Duration) -> Duration {
    time.min(FOR_EVER)
}

/// Checks a time that may have been given to the builder's `method`.
pub(super) fn above_zero(method: &str, time: Option<Duration>) -> Result<Option<Duration>, Error> {
    match time {
        Some(Duration::ZERO) => {
            Err(Error::setting(method, Duration::ZERO, "a duration above zero"))
        }
        _ => Ok(time.map(finite)),
    }
}
