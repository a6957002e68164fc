//! The shop under load: with waitchain, with nothing, and with tokio-console's subscriber.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::compare::{CALLGRIND, collected, verdict, without_settings};
use crate::throughput::{CONNECTIONS, Service, print_row, program, under_wrk};

/// Of the plain shop's throughput, and of its instructions.
const LEAST_THROUGHPUT: f64 = 0.92;
const MOST_INSTRUCTIONS: f64 = 1.06;

pub fn print_rows() {
    let shop = |side: &[&str]| program("SHOP", &[&["serve"], side].concat());
    let (name, plain) = ("the shop under wrk", "the shop without waitchain");
    print_row(name, plain, Some(LEAST_THROUGHPUT), |side| under_wrk(shop(side)));

    // The watch on workers times some polls in each tenth of a second. Callgrind fits so few
    // requests in that time that it times nearly all, so the count is given without it too.
    if let Some(theirs) = instructions_a_request(&shop(&["--plain"]), false) {
        for (case, watches_workers) in [("", true), (", workers not watched", false)] {
            let ours = instructions_a_request(&shop(&[]), watches_workers).expect("a count");
            let ratio = ours as f64 / theirs as f64;
            println!(
                "| the shop's instructions a request{case} | {plain} | | | {ratio:.3} | {ours} / {theirs} | ≤ {MOST_INSTRUCTIONS} | {} |",
                verdict(ratio <= MOST_INSTRUCTIONS)
            );
        }
    }

    print_row(name, "the shop with tokio-console's subscriber", None, |side| {
        under_wrk(if side.is_empty() { shop(side) } else { program("CONSOLE_SHOP", &["serve"]) })
    });
}

/// In all three services, as the difference between a long and a short run. `None` where valgrind
/// is not installed.
fn instructions_a_request(shop: &Command, watches_workers: bool) -> Option<u64> {
    const SHORT: u64 = 10;
    const LONG: u64 = 110;
    let count = |requests_each| {
        let mut command = Command::new(CALLGRIND[0]);
        command.args(&CALLGRIND[1..]).arg("--trace-children=yes");
        command.arg(shop.get_program()).args(shop.get_args()).stderr(Stdio::piped());
        // Callgrind slows the services about a hundredfold, so the times are scaled alike.
        without_settings(&mut command)
            .env("WAITCHAIN_WATCH_WORKERS", watches_workers.to_string())
            .env("WAITCHAIN_MIN_WAIT", "10s")
            .env("WAITCHAIN_STALL_AFTER", "500s");
        let mut shop = Service::start(command)?;
        std::thread::scope(|scope| {
            for _ in 0..CONNECTIONS {
                scope.spawn(|| get(&shop.url, requests_each));
            }
        });
        drop(shop.process.stdin.take());
        collected(&std::io::read_to_string(shop.process.stderr.take()?).ok()?)
    };
    Some(count(LONG)?.saturating_sub(count(SHORT)?) / ((LONG - SHORT) * CONNECTIONS))
}

/// What wrk does on one connection, but an exact number of times.
fn get(url: &str, requests: u64) {
    let (host, path) = url.trim_start_matches("http://").split_once('/').expect("a path");
    let request = format!("GET /{path} HTTP/1.1\r\nHost: {host}\r\n\r\n");
    let mut connection = TcpStream::connect(host).expect("the shop listens");
    for _ in 0..requests {
        connection.write_all(request.as_bytes()).expect("the shop reads");
        let (mut reply, mut piece) = (Vec::new(), [0; 512]);
        while !reply.ends_with(b" units\n") {
            let length = connection.read(&mut piece).expect("the shop answers");
            reply.extend(&piece[..length]);
            let has_failed = reply.iter().zip(b"HTTP/1.1 200").any(|(got, wanted)| got != wanted);
            assert!(length > 0 && !has_failed, "{}", String::from_utf8_lossy(&reply));
        }
    }
}
