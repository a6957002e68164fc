//! Philosophers started one by one, and a test that plays a bad neighbour.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::program::{DEADLINE, Running, command, start};

/// Starts a philosopher, and gives the address on which it listens.
fn sit(name: &str, listen: &str, rest: &str) -> (Running, String) {
    let mut running =
        start(&mut command(&format!("philosopher --name {name} --listen {listen} {rest}")));
    // Byte by byte, so that the rest of stderr stays in the pipe.
    let stderr = BufReader::with_capacity(1, running.0.stderr.as_mut().unwrap());
    let line = stderr.lines().next().unwrap().unwrap();
    (running, line.split_once("listens on ").expect(&line).1.to_owned())
}

/// Only the earlier name dials, so a later one never uses its peer's address.
const UNUSED: &str = "127.0.0.1:0";
const ANY_PORT: &str = "127.0.0.1:0";

/// Starts p2, meets it as p1, which has the fork, and reads up to its request.
fn meet_hungry_p2(options: &str) -> (Running, BufReader<TcpStream>) {
    let (p2, address) = sit("p2", ANY_PORT, &format!("--peer p1={UNUSED} {options}"));
    let mut p1 = BufReader::new(TcpStream::connect(address).unwrap());
    p1.get_ref().set_read_timeout(Some(DEADLINE)).unwrap();
    say(&mut p1, r#"{"from":"p1","to":"p2"} {"type":"ready"}"#);
    hear(&mut p1, "request");
    (p2, p1)
}

fn say(connection: &mut BufReader<TcpStream>, messages: &str) {
    connection.get_mut().write_all((messages.replace(' ', "\n") + "\n").as_bytes()).unwrap();
}

fn hear(connection: &mut BufReader<TcpStream>, word: &str) {
    assert!(connection.by_ref().lines().any(|line| line.unwrap().contains(word)));
}

#[test]
fn peers_meet_in_either_order_and_strays_are_ignored() {
    let (p3, at_p3) = sit("p3", ANY_PORT, &format!("--peer p1={UNUSED} --peer p2={UNUSED} --json"));
    let _silent = TcpStream::connect(&at_p3).unwrap();
    TcpStream::connect(&at_p3).unwrap().write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();

    // p1 starts before p2, and its first call fails.
    let stand_in = TcpListener::bind(ANY_PORT).unwrap();
    let at_p2 = stand_in.local_addr().unwrap().to_string();
    let (p1, _) = sit("p1", ANY_PORT, &format!("--peer p2={at_p2} --peer p3={at_p3} --meals 3"));
    drop(stand_in.accept().unwrap());
    drop(stand_in);
    let (p2, _) = sit("p2", &at_p2, &format!("--peer p1={UNUSED} --peer p3={at_p3} --meals 7"));

    let [p3, p1, p2] = [p3, p1, p2].map(|running| running.end().with_code(0));
    assert!(p1.stdout.starts_with("p1, with 2 neighbours: 3 meals"), "{}", p1.stdout);
    assert!(p2.stdout.starts_with("p2, with 2 neighbours: 7 meals"), "{}", p2.stdout);
    let chains = p3.chains();
    assert!(chains.iter().all(|chain| chain["node"] == "p3"));
    assert!(chains.iter().any(|chain| chain["hops"][0]["node"] == "p1"));
}

#[test]
fn a_peer_that_is_absent_or_does_not_know_us_is_named() {
    let (p2, at_p2) = sit("p2", ANY_PORT, &format!("--peer p0={UNUSED}"));
    let error = sit("p1", ANY_PORT, &format!("--peer p2={at_p2}")).0.end().with_code(1).stderr;
    assert!(error.contains("p2 has no --peer named p1"), "{error}");
    drop(p2);

    let (lonely, _) = sit("p2", ANY_PORT, &format!("--peer p1={UNUSED} --connect-timeout 50ms"));
    assert!(lonely.end().with_code(1).stderr.contains("p1 has not called"));
}

#[test]
fn a_fork_that_never_comes_is_starvation() {
    let (p2, _p1) = meet_hungry_p2("--starve-after 200ms");
    let error = p2.end().with_code(1).stderr;
    assert!(error.contains("p2: starved: no fork from p1 in 200ms"), "{error}");
}

#[test]
fn a_neighbour_that_eats_on_after_giving_up_its_fork_is_caught() {
    let (p2, mut p1) = meet_hungry_p2("");
    say(&mut p1, r#"{"type":"fork","headers":{}} {"type":"ate","after_your_meals":0}"#);
    let error = p2.end().with_code(1).stderr;
    assert!(error.contains("p2: p1 ate at the same time"), "{error}");
}

#[test]
fn a_fork_with_a_corrupt_stamp_still_feeds() {
    let (p2, mut p1) = meet_hungry_p2("--meals 1 --json");
    say(&mut p1, r#"{"type":"fork","headers":{"waitchain":"!"}} {"type":"full"}"#);
    let chain = p2.end().with_code(0).chains().pop().unwrap();
    assert!(chain["outcome"] == "granted" && chain["culprit"].is_null(), "{chain}");
}

#[test]
fn a_neighbour_that_leaves_or_talks_nonsense_is_named() {
    let (p2, p1) = meet_hungry_p2("");
    drop(p1);
    assert!(p2.end().with_code(1).stderr.contains("p1 left the table"));

    let (p2, mut p1) = meet_hungry_p2("");
    say(&mut p1, "spoon");
    assert!(p2.end().with_code(1).stderr.contains("p1 sent no known message"));
}
