//! What the exporter has to say goes to stderr: at start-up there is no subscriber yet, and the
//! host's logs may go to the very collector that is failing.

use std::cell::RefCell;
use std::fmt::Display;
use std::io::{self, Write};

use crate::error::Error;

pub(crate) fn say(line: impl Display) {
    // In one write, so that other output cannot land in the middle.
    let _ = io::stderr().write_all(format!("waitchain: {line}\n").as_bytes());
}

/// The variables that could not be followed, each once, however many signals read it.
#[derive(Default)]
pub(crate) struct Warnings(RefCell<Vec<Warning>>);

struct Warning {
    cause: String,
    effects: Vec<&'static str>,
}

impl Warnings {
    pub(crate) fn add(&self, cause: impl Display, effect: &'static str) {
        let (cause, mut all) = (cause.to_string(), self.0.borrow_mut());
        match all.iter_mut().find(|warning| warning.cause == cause) {
            Some(warning) if warning.effects.contains(&effect) => {}
            Some(warning) => warning.effects.push(effect),
            None => all.push(Warning { cause, effects: vec![effect] }),
        }
    }

    /// Turns an error that an `OTEL_*` variable caused into a warning.
    pub(crate) fn forgive<T>(
        &self,
        result: Result<T, Error>,
        effect: &'static str,
    ) -> Result<Option<T>, Error> {
        match result {
            Err(error) if error.is_forgiven() => {
                self.add(error, effect);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    pub(crate) fn into_lines(self) -> Vec<String> {
        let line = |Warning { cause, effects }| format!("{cause}; {}", effects.join(", and "));
        self.0.into_inner().into_iter().map(line).collect()
    }
}
