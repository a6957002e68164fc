//! What is to happen in one run.

use fastrand::Rng;

use super::{Millis, STALL};

pub(super) struct Plan {
    pub(super) seed: u64,
    /// For each process, the permits of each of its semaphores.
    pub(super) permits: Vec<Vec<usize>>,
    pub(super) jobs: Vec<Job>,
    /// The first job of each request, and when it begins.
    pub(super) requests: Vec<(Millis, usize)>,
    pub(super) restarts: Vec<(Millis, usize)>,
    /// The share of interim stamps that never arrive.
    pub(super) loss: f64,
    /// The longest usual transit. A few interim stamps take far longer, and are overtaken.
    pub(super) transit: Millis,
}

/// One process's part in a request: it may take a permit, works, and may then call the next job.
pub(super) struct Job {
    pub(super) process: usize,
    pub(super) semaphore: Option<usize>,
    pub(super) works: Millis,
    pub(super) next: Option<usize>,
    /// It waits for the next job as for a lease, not for a reply.
    pub(super) leases: bool,
    /// It gives up this long after it began.
    pub(super) timeout: Option<Millis>,
}

impl Plan {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let processes = rng.usize(2..=5);
        let semaphores = |rng: &mut Rng| {
            (0..rng.usize(1..=2)).map(|_| if rng.u8(..4) == 0 { 2 } else { 1 }).collect()
        };
        let mut plan = Self {
            seed,
            permits: (0..processes).map(|_| semaphores(&mut rng)).collect(),
            jobs: Vec::new(),
            requests: Vec::new(),
            restarts: Vec::new(),
            loss: [0.0, 0.0, 0.1, 0.3][rng.usize(..4)],
            transit: [2, 50, 500, 2000][rng.usize(..4)],
        };
        let (spread, impatience) = ([500, 4 * STALL][rng.usize(..2)], rng.f64() * 0.6);
        for _ in 0..rng.usize(2..=8) {
            plan.requests.push((rng.u64(..spread), plan.jobs.len()));
            plan.add_request(&mut rng, impatience);
        }
        for _ in 0..rng.usize(..6).saturating_sub(3) {
            plan.restarts.push((rng.u64(..6 * STALL), rng.usize(..processes)));
        }
        plan
    }

    fn add_request(&mut self, rng: &mut Rng, impatience: f64) {
        let processes = self.permits.len();
        let mut process = rng.usize(..processes);
        for left in (0..rng.usize(2..=4)).rev() {
            // Timeouts crowd round the stall time, where a mistake is likeliest.
            let patience = [STALL, 2 * STALL, 6 * STALL][rng.usize(..3)];
            self.jobs.push(Job {
                process,
                semaphore: (rng.u8(..4) > 0).then(|| rng.usize(..self.permits[process].len())),
                works: if rng.u8(..12) == 0 { rng.u64(..4 * STALL) } else { rng.u64(..600) },
                next: (left > 0).then_some(self.jobs.len() + 1),
                leases: rng.u8(..5) == 0,
                timeout: (rng.f64() < impatience).then(|| rng.u64(patience / 2..patience * 3 / 2)),
            });
            process = (process + rng.usize(1..processes)) % processes;
        }
    }
}
