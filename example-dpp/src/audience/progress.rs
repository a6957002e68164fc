//! How far a long run has got: one line that is redrawn on a terminal, else a line now and then.

use std::collections::HashMap;
use std::io::{IsTerminal, stderr, stdout};
use std::time::{Duration, Instant};

use crate::words::aside;

const QUIET_START: Duration = Duration::from_secs(2);
const REDRAW_EVERY: Duration = Duration::from_millis(200);
const LOG_EVERY: Duration = Duration::from_secs(5);

pub(super) struct Progress {
    meals: HashMap<String, u64>,
    meals_in_all: u64,
    next_showing: Instant,
    /// Characters on the terminal's current line.
    drawn: usize,
}

impl Progress {
    pub(super) fn new(meals_in_all: u64) -> Self {
        let next_showing = Instant::now() + QUIET_START;
        Self { meals: HashMap::new(), meals_in_all, next_showing, drawn: 0 }
    }

    pub(super) fn note(&mut self, name: &str, meals: u64) {
        self.meals.insert(name.to_owned(), meals);
        let now = Instant::now();
        if now < self.next_showing {
            return;
        }
        let eaten: u64 = self.meals.values().sum();
        let line = format!("{eaten} of {} meals eaten", self.meals_in_all);
        if stderr().is_terminal() {
            aside(&format!("\r{line}"));
            (self.drawn, self.next_showing) = (line.len(), now + REDRAW_EVERY);
        } else {
            aside(&format!("{line}\n"));
            self.next_showing = now + LOG_EVERY;
        }
    }

    /// Call before writing a line to stdout.
    pub(super) fn make_way(&mut self) {
        if self.drawn > 0 && stdout().is_terminal() {
            self.erase();
        }
    }

    pub(super) fn erase(&mut self) {
        if self.drawn > 0 {
            aside(&format!("\r{:1$}\r", "", std::mem::take(&mut self.drawn)));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.erase();
    }
}
