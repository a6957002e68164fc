//! Whole tables, and what they print.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::program::{assert_no_warning, command, fail, succeed};

const OFFICE: &str = include_str!("../../tables/office.toml");

fn granted(chains: Vec<Value>) -> Vec<Value> {
    chains.into_iter().filter(|chain| chain["outcome"] == "granted").collect()
}

fn chain_at_p1(chains: &[Value], fork: &str) -> Value {
    chains.iter().find(|chain| chain["node"] == "p1" && chain["resource"] == fork).unwrap().clone()
}

fn write(name: &str, bytes: impl AsRef<[u8]>) {
    fs::write(Path::new(env!("CARGO_TARGET_TMPDIR")).join(name), bytes).unwrap();
}

#[test]
fn no_arguments_print_the_papers_chain_and_matrix() {
    let ended = succeed(&mut command(""));
    let lines: Vec<&str> = ended.stdout.lines().collect();
    assert!(lines[2].ends_with("for fork p1-p2: granted, length 5, too long"), "{}", lines[2]);
    let hop = |words: &str| lines.iter().find(|line| line.contains(words)).expect(words);
    for holder in 2..=6 {
        hop(&format!("fork p{}-p{holder} held by p{holder} (dine)", holder - 1));
    }
    assert!(hop("root").contains("fork p5-p6") && hop("culprit").contains("held by p6"));
    let matrix = "
         p1  p2  p3  p4  p5  p6
  row 1   3   2   3   3   2   3
  row 2   0   0   3   3   2   3
  row 3   0   0   0   3   2   3
  row 4   0   0   0   0   2   3
  row 5   0   0   0   0   0   2
";
    assert!(ended.stdout.ends_with(matrix), "{}", ended.stdout);
    assert!(lines.iter().all(|line| line.chars().count() <= 100));
    assert_no_warning(&ended);
}

#[test]
fn json_has_a_chain_for_each_of_the_papers_forks() {
    let chains = granted(succeed(&mut command("--json")).chains());
    assert_eq!(chains.len(), 8);
    let lengths = ["fork p1-p6", "fork p1-p3", "fork p1-p2"]
        .map(|fork| chain_at_p1(&chains, fork))
        .map(|chain| json!([chain["length"], chain["too_long"], chain["overflow"]]));
    assert_eq!(json!(lengths), json!([[1, false, false], [4, true, false], [5, true, false]]));
    assert!(chains.iter().all(|chain| chain["root"] == "p6" && chain["culprit"] == "p6"));

    let longest = chain_at_p1(&chains, "fork p1-p2");
    let cell = json!({"depth": 5, "node": "p6", "time": 2});
    assert!(longest["clock"].as_array().unwrap().contains(&cell), "{longest}");
    let deepest = longest["hops"].as_array().unwrap().iter().find(|hop| hop["depth"] == 5).unwrap();
    assert_eq!(json!([deepest["node"], deepest["resource"]]), json!(["p6", "fork p5-p6"]));
    assert!(deepest["self_ms"].as_f64().unwrap() < longest["waited_ms"].as_f64().unwrap());
}

#[test]
fn variables_win_over_the_programs_own_settings() {
    let shallow = [("WAITCHAIN_MAX_DEPTH", "3"), ("WAITCHAIN_ADAPTIVE", "false")];
    let chains = granted(succeed(command("--json").envs(shallow)).chains());
    assert_eq!(chain_at_p1(&chains, "fork p1-p2")["overflow"], true);

    let quiet = succeed(command("--nodes 3 --meals 2").env("WAITCHAIN_MIN_WAIT", "1h"));
    assert!(quiet.stdout.ends_with("No wait was reported.\n"), "{}", quiet.stdout);

    let error = fail(command("").env("WAITCHAIN_CAUSAL", "maybe"));
    assert!(error.contains("WAITCHAIN_CAUSAL") && error.lines().count() == 1, "{error}");
}

#[test]
fn every_shape_ends_with_a_summary() {
    for (shape, title) in [
        ("ring", "Ring, 6 philosophers, 6 forks: 30 meals"),
        ("grid", "Grid, 6 philosophers, 7 forks: 30 meals"),
        ("complete", "Complete graph, 6 philosophers, 15 forks: 30 meals"),
        ("random", "Random graph, 6 philosophers"),
    ] {
        let text =
            succeed(&mut command(&format!("--table {shape} --nodes 6 --meals 5 --seed 3"))).stdout;
        assert!(text.starts_with(title), "{text}");
        assert!(text.contains("\nForks that cost the others most:\n  fork p"), "{text}");
    }
}

#[test]
fn a_fast_run_reports_every_wait_and_each_hop_is_a_real_fork() {
    let ended = succeed(&mut command("--nodes 5 --meals 100 --eat 0 --think 0 --json"));
    let chains = granted(ended.chains());
    let counted_waits: usize = (ended.stderr.lines())
        .skip_while(|line| !line.starts_with("length"))
        .skip(1)
        .map_while(|row| row.split_whitespace().nth(1)?.parse::<usize>().ok())
        .sum();
    assert_eq!(chains.len(), counted_waits);
    assert_no_warning(&ended);
    for chain in &chains {
        let hops = chain["hops"].as_array().unwrap();
        for hop in hops {
            let waiter = hop["parent"].as_u64().map_or(chain, |parent| &hops[parent as usize]);
            let mut pair = [waiter, hop].map(|party| party["node"].as_str().unwrap());
            pair.sort();
            assert_eq!(hop["resource"], format!("fork {}", pair.join("-")), "{chain}");
            assert!(hop["operation"] == "dine" || hop["operation"] == "think", "{chain}");
        }
    }
}

#[test]
fn chains_lost_to_a_full_queue_are_owned_up_to() {
    let mut command = command("--table complete --nodes 6 --meals 40 --eat 0 --think 0");
    let warning = succeed(command.env("WAITCHAIN_QUEUE_CAPACITY", "1")).stderr;
    assert!(warning.contains(" to a full queue (WAITCHAIN_QUEUE_CAPACITY)"), "{warning}");
}

#[test]
fn a_table_file_in_utf16_gives_its_forks() {
    let text = format!("\u{feff}{}", OFFICE.replace('\n', "\r\n"));
    write("office.toml", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let chains = succeed(&mut command("--table-file office.toml --meals 3 --json")).chains();
    let forks: BTreeSet<_> = chains.iter().map(|chain| chain["resource"].to_string()).collect();
    assert_eq!(forks.len(), 5);
    assert!(forks.contains("\"fork labels-reports\""));
}

#[test]
fn the_summary_blames_the_slow_eater() {
    let quick = "needs = ['x']\neat = '0'\nthink = '200ms'\n";
    write("slow.toml", format!("[a]\n{quick}[b]\n{quick}[slow]\nneeds = ['x']\neat = '300ms'"));
    let text = succeed(&mut command("--table-file slow.toml --meals 5 --think 0")).stdout;
    assert!(text.contains("Philosophers that cost the others most:\n  slow "), "{text}");
}

#[test]
fn bad_input_is_named() {
    write("wrong.toml", "[a]\nneeds = []\neats = '1s'\n");
    for (arguments, words) in [
        ("--table-file wrong.toml", "wrong.toml: line 3: unknown field `eats`"),
        ("--table-file absent.toml", "absent.toml: "),
        ("--table-file wrong.toml --nodes 3", "cannot be used with"),
        ("--nodes 1", "2..=128"),
        ("--eat 5", "not a duration"),
        ("philosopher --name a --listen 127.0.0.1:0 --peer a=127.0.0.1:0", "already taken"),
        ("philosopher --name a --listen 127.0.0.1:0 --peer b", "p2=127.0.0.1:7002"),
    ] {
        let error = fail(&mut command(arguments));
        assert!(error.contains(words), "{error}");
    }
}
