//! Services that take locks and call each other at random, on a virtual clock and a bad network.
//!
//! Each process has a real Layer and real semaphores, and sends interim stamps as bytes. An oracle
//! that sees every process at once knows which cycles stood, and when.

mod fleet;
mod oracle;
mod plan;
mod process;

use std::fmt;
use std::ops::Range;

use oracle::Knot;
use plan::Plan;
use waitchain::Chain;

/// The virtual clock's unit.
type Millis = u64;

/// The default stall time.
const STALL: Millis = 5_000;
/// A cycle that stands this long must be reported, however bad the network.
const LASTING: Millis = 60_000;

/// How the reports of some runs compare with what happened.
#[derive(Debug, Default)]
pub struct Score {
    /// Runs played.
    pub runs: usize,
    /// Runs in which messages were lost.
    pub lossy_runs: usize,
    /// Processes that were restarted.
    pub restarts: usize,
    /// Cycles that broke before the stall time.
    pub brief: usize,
    /// Cycles that stood for the stall time, and broke within a minute.
    pub passing: usize,
    /// Those of them that were reported.
    pub passing_reported: usize,
    /// For each cycle that stood for a minute and was reported, the milliseconds until then.
    pub delays: Vec<Millis>,
    /// The seeds of cycles that stood for a minute and were not reported.
    pub missed: Vec<u64>,
    /// The seeds of cycles that were reported more than once.
    pub repeated: Vec<u64>,
    /// The seeds of deadlocks that had not stood whole for the stall time.
    pub invented: Vec<u64>,
    /// Deadlock reports that say they are truncated.
    pub truncated: usize,
    /// The seeds of other deadlock reports that lack a holder of their cycle.
    pub incomplete: Vec<u64>,
}

/// A `deadlock`, and when it was made.
struct Report {
    at: Millis,
    chain: Chain,
}

/// Plays one run for each of `seeds`.
pub fn score(seeds: Range<u64>) -> Score {
    let mut score = Score::default();
    for seed in seeds {
        let plan = Plan::new(seed);
        let (knots, reports) = fleet::play(&plan);
        score.runs += 1;
        score.lossy_runs += usize::from(plan.loss > 0.0);
        score.restarts += plan.restarts.len();
        score.add(seed, &knots, &reports);
    }
    score.delays.sort_unstable();
    score
}

impl Score {
    fn add(&mut self, seed: u64, knots: &[Knot], reports: &[Report]) {
        let mut times = vec![Vec::new(); knots.len()];
        for Report { at, chain } in reports {
            let waiter = process::job_of(&chain.waiter).expect("every job has a span");
            let is_meant = |knot: &Knot| knot.jobs.contains(&waiter) && knot.longest(*at) >= STALL;
            let Some(index) = knots.iter().rposition(is_meant) else {
                self.invented.push(seed);
                continue;
            };
            times[index].push(*at);
            let named =
                Vec::from_iter(chain.hops.iter().filter_map(|hop| process::job_of(&hop.holder)));
            if chain.truncated {
                self.truncated += 1;
            } else if !knots[index].jobs.iter().all(|job| named.contains(job)) {
                self.incomplete.push(seed);
            }
        }
        for (knot, times) in knots.iter().zip(times) {
            self.repeated.extend((times.len() > 1).then_some(seed));
            match (knot.longest(Millis::MAX), times.first()) {
                (..STALL, _) => self.brief += 1,
                (STALL..LASTING, first) => {
                    self.passing += 1;
                    self.passing_reported += usize::from(first.is_some());
                }
                (_, Some(first)) => self.delays.push(first - knot.stood[0].start),
                (_, None) => self.missed.push(seed),
            }
        }
    }
}

impl fmt::Display for Score {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { runs, lossy_runs, restarts, brief, passing, delays, .. } = self;
        let seconds = |at: Option<&Millis>| at.map_or(0.0, |&millis| millis as f64 / 1000.0);
        writeln!(f, "{runs} runs, {lossy_runs} of them with loss, and {restarts} restarts.\n")?;
        writeln!(f, "| cycles | count |\n|---|--:|")?;
        for (what, count) in [
            ("stood for a minute", delays.len() + self.missed.len()),
            ("of those, not reported", self.missed.len()),
            ("broke after the stall time, within a minute", *passing),
            ("of those, reported", self.passing_reported),
            ("broke before the stall time", *brief),
            ("reported more than once", self.repeated.len()),
            ("reported without having stood whole for the stall time", self.invented.len()),
            ("reported as `truncated`", self.truncated),
            ("reported with a holder missing, and not as `truncated`", self.incomplete.len()),
        ] {
            writeln!(f, "| {what} | {count} |")?;
        }
        let [median, most] = [delays.get(delays.len() / 2), delays.last()].map(seconds);
        writeln!(
            f,
            "\nFrom a lasting cycle's closing to its report: median {median:.1} s, most {most:.1} s."
        )
    }
}
