//! Random programs in one process, scored by an oracle.
//!
//! A seed gives a program of tasks, locks and channels. It runs on `waitchain::sync` under paused
//! time and keeps a log of its own, from which the oracle works out what each report should say.

mod judge;
mod locks;
mod log;
mod names;
mod oracle;
mod program;
mod recorder;
mod run;
mod score;

use std::ops::Range;

pub use score::{Cycles, Fault, Score, Waits};

/// Runs and scores the program of each seed.
pub fn score(seeds: Range<u64>) -> Score {
    let mut score = Score::default();
    for seed in seeds {
        let (log, chains) = run::run(&program::Program::random(seed));
        judge::Judge::judge(seed, &log, &chains, &mut score);
    }
    score
}
