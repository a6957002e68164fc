//! A short run of the random programs that `docs/accuracy.md` describes.

use waitchain_tests::programs::{self, Fault};

const PROGRAMS: u64 = 400;
const PERCENT_RIGHT: usize = 99;

#[test]
fn reports_of_random_programs_agree_with_the_oracle() {
    let score = programs::score(0..PROGRAMS);
    let examples = |faults: &[Fault]| -> String {
        faults.iter().map(|&fault| score.examples(fault).join("\n")).collect()
    };

    assert_eq!((score.waits.len(), score.cycles.len()), (8, 3), "a kind is missing:\n{score}");
    assert!(score.waits.values().all(|waits| waits.scored >= 200), "{score}");
    assert!(score.cycles.values().all(|cycles| cycles.scored >= 10), "{score}");

    let never = examples(&[
        Fault::MissedWait,
        Fault::InventedWait,
        Fault::InventedHop,
        Fault::MissedCycle,
        Fault::FalseDeadlock,
    ]);
    assert!(never.is_empty(), "{score}\n{never}");

    let all = score.waits["all"];
    let wrong = examples(&[Fault::WrongLength, Fault::WrongCulprit]);
    assert!(100 * all.right >= PERCENT_RIGHT * all.scored, "{score}\n{wrong}");
}
