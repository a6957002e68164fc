//! A ring whose priorities form a cycle.

use crate::program::{command, fail, succeed};

#[test]
fn the_deadlock_is_printed_once_with_every_hop_round_the_ring() {
    let printed = succeed(&mut command("--deadlock")).stdout;
    let lines: Vec<_> = printed.lines().collect();
    assert!(lines[0].starts_with("p1 (dine)") && lines[0].contains("deadlock"), "{printed}");
    let hops = [
        "p1-p2 held by p2",
        "p2-p3 held by p3",
        "p3-p4 held by p4",
        "p4-p5 held by p5",
        "p1-p5 held by p1",
    ];
    assert_eq!(lines.len(), 1 + hops.len(), "{printed}");
    for (line, hop) in lines[1..].iter().zip(hops) {
        assert!(line.contains(&format!("fork {hop} (dine)")), "{printed}");
    }
}

#[test]
fn the_largest_ring_has_one_deadlock_too() {
    let mut chains = succeed(&mut command("--deadlock --nodes 16 --json")).chains();
    chains.retain(|chain| chain["outcome"] != "stalled");
    let [chain] = chains.try_into().unwrap();
    assert_eq!((chain["outcome"].as_str(), chain["length"].as_u64()), (Some("deadlock"), Some(16)));
}

#[test]
fn a_ring_that_is_never_reported_starves_and_options_that_do_not_fit_are_refused() {
    let error = fail(command("--deadlock --starve-after 300ms").env("WAITCHAIN_STALL_AFTER", "1h"));
    assert!(error.contains("starved: no fork from p"), "{error}");
    assert!(fail(&mut command("--deadlock --nodes 2")).contains("needs --nodes from 3 to 16"));
    assert!(fail(&mut command("--deadlock --table grid")).contains("cannot be used with"));
}
