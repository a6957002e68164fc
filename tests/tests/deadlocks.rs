//! The first runs of the simulation of deadlocks across processes, which `docs/accuracy.md` describes.

use waitchain_tests::simulation::deadlocks;

#[test]
fn each_lasting_cycle_is_reported_once_and_none_is_invented() {
    let score = deadlocks::score(0..150);
    let faults = [&score.missed, &score.repeated, &score.invented, &score.incomplete];
    assert_eq!(faults, [&[0; 0]; 4], "the seeds of missed, repeated, invented, incomplete");
    let kinds = [score.delays.len(), score.passing, score.brief, score.restarts, score.lossy_runs];
    assert!(kinds.iter().all(|&count| count >= 20), "{score}");
}

#[test]
fn a_cycle_that_shares_a_wait_with_an_earlier_one_is_reported_too() {
    for seed in [4970, 7018] {
        let score = deadlocks::score(seed..seed + 1);
        assert_eq!((score.delays.len(), score.missed.len(), score.repeated.len()), (1, 0, 0));
    }
}
