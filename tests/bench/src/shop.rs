//! The shop under wrk, with and without waitchain.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::compare::{median, verdict, without_settings};

const ROUNDS: usize = 15;
const GOAL: f64 = 0.97;

/// Three services, which end when their stdin closes.
struct Shop {
    process: Child,
    url: String,
}

impl Shop {
    fn start(arguments: &[&str]) -> Self {
        let program = std::env::var_os("SHOP").expect("SHOP names the shop's release build");
        let mut command = Command::new(program);
        without_settings(&mut command).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().expect("the shop starts");
        let mut url = String::new();
        BufReader::new(process.stdout.take().expect("its stdout"))
            .read_line(&mut url)
            .expect("its URL");
        assert!(url.starts_with("http://127.0.0.1:"), "the shop printed {url:?}");
        Self { process, url: url.trim().to_owned() }
    }

    fn requests_a_second(&self, seconds: &str) -> f64 {
        let output = Command::new("wrk")
            .args(["-t1", "-c32", "-d", seconds, &self.url])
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

impl Drop for Shop {
    fn drop(&mut self) {
        let _ = self.process.wait();
    }
}

pub fn print_row() {
    // Fresh processes each round, because one lucky memory layout can be worth several percent.
    let measure = |arguments: &[&str]| {
        let shop = Shop::start(arguments);
        shop.requests_a_second("1s");
        shop.requests_a_second("2s")
    };
    let rounds: Vec<(f64, f64)> =
        (0..ROUNDS).map(|_| (measure(&["serve"]), measure(&["serve", "--plain"]))).collect();
    let ratio = median(rounds.iter().map(|(ours, theirs)| ours / theirs).collect());
    let (ours, theirs) = rounds.into_iter().unzip();
    println!(
        "| the shop under wrk | the shop without waitchain | {:.0}/s | {:.0}/s | {ratio:.3} | | ≥ {GOAL} | {} |",
        median(ours),
        median(theirs),
        verdict(ratio >= GOAL)
    );
}
