//! A short run of the simulation that `docs/accuracy.md` describes, held to its thresholds.

use waitchain_tests::simulation::{Hosts, Score, Transit, Workload};

const MEALS: usize = 8;
/// Enough for a share of the waits to mean something.
const MEALS_WITH_JITTER: usize = 20;

#[test]
fn with_constant_transit_every_length_is_right() {
    for workload in Workload::twelve(Transit::Constant, MEALS) {
        let score = Score::of(&workload, Hosts::default());
        assert_eq!((score.lengths.right(), score.invented), (100.0, 0), "{workload:?}");
        assert_eq!(score.right_roots, score.waits, "{workload:?}");
        assert!(score.share(score.right_culprits) >= 99.5, "{workload:?}: {score:?}");
    }
}

#[test]
fn with_jitter_nearly_every_length_is_right_and_more_than_by_section_4() {
    let (mut ours, mut papers) = (0.0, 0.0);
    for workload in Workload::twelve(Transit::Jittered, MEALS_WITH_JITTER) {
        let score = Score::of(&workload, Hosts::default());
        assert!(score.lengths.right() >= 94.0, "{workload:?}: {score:?}");
        assert!(score.lengths.false_alarms() <= 2.0, "{workload:?}: {score:?}");
        assert!(score.share(score.right_roots) >= 94.0, "{workload:?}: {score:?}");
        assert!(score.share(score.right_culprits) >= 94.0, "{workload:?}: {score:?}");
        assert_eq!(score.invented, 0, "{workload:?}");
        ours += score.lengths.right() / 12.0;
        papers += score.section_4.right() / 12.0;
    }
    assert!(ours >= 98.5 && papers < 90.0, "{ours}% right, and {papers}% by Section 4");
}

#[test]
fn wall_clocks_that_are_hours_apart_change_nothing() {
    let mut truncated = 0;
    for workload in Workload::twelve(Transit::Jittered, MEALS).step_by(3) {
        let [together, apart] =
            [false, true].map(|skewed| Score::of(&workload, Hosts { skewed, causal: false }));
        assert_eq!(together.digest, apart.digest, "{workload:?}");
        truncated += apart.truncated;
    }
    assert!(truncated > 0, "wall times take up room, so some stamps must be at their limit");
}

#[test]
fn a_restarted_node_is_never_taken_for_its_former_self() {
    let score = Score::of(&Workload::fleet(2), Hosts { skewed: true, causal: true });
    assert!(score.restarts > 300 && score.former_selves > 300, "{score:?}");
    assert_eq!((score.lengths.right(), score.invented), (100.0, 0));
    assert!(score.largest_stamp <= 1536);
}
