//! Whole programs, by how much they get done in a second.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::compare::{median, verdict, without_settings};

const ROUNDS: usize = 15;
pub const CONNECTIONS: u64 = 32;

/// A program that prints its URL, and ends when its stdin closes.
pub struct Service {
    pub process: Child,
    pub url: String,
}

impl Service {
    /// `None` if there is no such program.
    pub fn start(mut command: Command) -> Option<Self> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().ok()?;
        let mut url = String::new();
        BufReader::new(process.stdout.take().expect("its stdout"))
            .read_line(&mut url)
            .expect("its URL");
        assert!(url.starts_with("http://127.0.0.1:"), "the service printed {url:?}");
        Some(Self { process, url: url.trim().to_owned() })
    }

    fn requests_a_second(&self, seconds: &str) -> f64 {
        let output = Command::new("wrk")
            .args(["-t1", &format!("-c{CONNECTIONS}"), "-d", seconds, &self.url])
            .output()
            .expect("wrk is installed");
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
        let rate = report
            .split("Requests/sec:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next()?.parse().ok());
        rate.unwrap_or_else(|| panic!("wrk printed {report}"))
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}

/// The release build that `tests/bench/run` names in `variable`.
pub fn program(variable: &str, arguments: &[&str]) -> Command {
    let path = std::env::var_os(variable).unwrap_or_else(|| panic!("{variable} is not set"));
    let mut command = Command::new(path);
    without_settings(&mut command).args(arguments);
    command
}

/// The requests a second that `service` answers once it is warm.
pub fn under_wrk(service: Command) -> f64 {
    let service = Service::start(service).expect("the service starts");
    service.requests_a_second("1s");
    service.requests_a_second("2s")
}

/// `measure` gives the rate with these further arguments.
pub fn print_row(name: &str, beside: &str, goal: Option<f64>, measure: impl Fn(&[&str]) -> f64) {
    // Fresh processes each round, because one lucky memory layout can be worth several percent.
    let rounds: Vec<(f64, f64)> =
        (0..ROUNDS).map(|_| (measure(&[]), measure(&["--plain"]))).collect();
    let ratio = median(rounds.iter().map(|(ours, theirs)| ours / theirs).collect());
    let (ours, theirs) = rounds.into_iter().unzip();
    println!(
        "| {name} | {beside} | {:.0}/s | {:.0}/s | {ratio:.3} | | {} | {} |",
        median(ours),
        median(theirs),
        goal.map_or_else(String::new, |goal| format!("≥ {goal}")),
        goal.map_or("", |goal| verdict(ratio >= goal))
    );
}
