//! What a program is, and how a seed becomes one.

use fastrand::Rng;

/// Milliseconds of paused time.
pub(crate) type Millis = u64;

#[derive(Debug)]
pub(crate) struct Program {
    pub(crate) resources: Vec<Resource>,
    pub(crate) tasks: Vec<Steps>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Resource {
    Mutex,
    RwLock,
    Semaphore { permits: u32 },
    Channel { room: usize },
}

impl Resource {
    /// A reader takes one permit of a `RwLock`, and a writer all of them.
    pub(crate) fn permits(self) -> u32 {
        match self {
            Self::Mutex | Self::Channel { .. } => 1,
            Self::RwLock => 1 << 20,
            Self::Semaphore { permits } => permits,
        }
    }
}

pub(crate) type Steps = Vec<Step>;

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Sleep(Millis),
    /// Takes a guard, and drops it after `body`. If `patience` runs out first, `body` is skipped.
    Hold {
        resource: usize,
        permits: u32,
        guard: Guard,
        patience: Option<Millis>,
        body: Steps,
    },
    Send {
        channel: usize,
    },
    /// Runs `body` for each message, for ever.
    Receive {
        channel: usize,
        body: Steps,
    },
    /// Runs `body` in a new task, and awaits its end.
    Await {
        through: Relay,
        body: Steps,
    },
    /// Runs the branches at once in this task, each in its own span. A lone one is a helper.
    Join(Vec<Steps>),
    /// Drops `body`, with its guards and open waits, if it takes too long.
    Timeout(Millis, Steps),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Guard {
    Borrowed,
    /// Taken in a span that closes as it returns the guard.
    FromHelper,
    /// If it `moves`, a new task runs the body and drops it, and the taker goes on.
    Owned {
        moves: bool,
        adopted: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Relay {
    Handle,
    Oneshot,
}

impl Program {
    pub(crate) fn random(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let resources = (0..rng.usize(2..=9)).map(|_| random_resource(&mut rng)).collect();
        let mut author = Author {
            resources,
            disorder: [0.0, 0.0, 0.1, 0.4][rng.usize(..4)],
            impatience: [0.0, 0.1, 0.3][rng.usize(..3)],
            longest_sleep: [100, 400, 1500][rng.usize(..3)],
            rng,
        };
        let mut tasks: Vec<Steps> = Vec::new();
        for channel in 0..author.resources.len() {
            if let Resource::Channel { .. } = author.resources[channel] {
                tasks.push(vec![author.receiver(channel)]);
            }
        }
        tasks.extend((0..author.rng.usize(3..=14)).map(|_| author.task()));
        Self { resources: author.resources, tasks }
    }
}

fn random_resource(rng: &mut Rng) -> Resource {
    match rng.u8(..10) {
        0..4 => Resource::Mutex,
        4..6 => Resource::RwLock,
        6..9 => Resource::Semaphore { permits: rng.u32(1..=4) },
        _ => Resource::Channel { room: rng.usize(1..=2) },
    }
}

/// The habits that one program is written with.
struct Author {
    rng: Rng,
    resources: Vec<Resource>,
    /// How often a resource is taken out of order, which is what makes cycles.
    disorder: f64,
    /// How often a wait has a timeout.
    impatience: f64,
    longest_sleep: Millis,
}

/// Where in a task a step stands.
#[derive(Clone, Copy)]
struct Place {
    /// The first resource that can be taken in order.
    next: usize,
    /// The first channel that may be sent to, so that messages do not go round for ever.
    first_channel: usize,
    levels_left: u8,
}

impl Author {
    fn task(&mut self) -> Steps {
        let mut steps = vec![self.sleep()];
        for _ in 0..self.rng.u8(1..=3) {
            let next = self.rng.usize(..self.resources.len());
            steps.push(self.step(Place { next, first_channel: 0, levels_left: 4 }));
        }
        steps
    }

    fn receiver(&mut self, channel: usize) -> Step {
        let place = Place { next: channel + 1, first_channel: channel + 1, levels_left: 3 };
        Step::Receive { channel, body: self.body(place) }
    }

    fn body(&mut self, outer: Place) -> Steps {
        let place = Place { levels_left: outer.levels_left - 1, ..outer };
        let mut steps = vec![self.sleep()];
        if place.levels_left > 0 {
            for _ in 0..[0, 1, 1, 1, 2][self.rng.usize(..5)] {
                steps.push(self.step(place));
            }
        }
        self.rng.shuffle(&mut steps);
        steps
    }

    fn step(&mut self, place: Place) -> Step {
        match self.rng.u8(..20) {
            0 | 1 => Step::Await { through: Relay::Handle, body: self.body(place) },
            2 => Step::Await { through: Relay::Oneshot, body: self.body(place) },
            3..6 => Step::Join((0..self.rng.u8(1..=3)).map(|_| self.body(place)).collect()),
            6 if self.impatience > 0.0 => Step::Timeout(self.patience(), self.body(place)),
            _ => self.take(place),
        }
    }

    fn take(&mut self, place: Place) -> Step {
        let resource = if self.chance(self.disorder) {
            self.rng.usize(..self.resources.len())
        } else {
            place.next + usize::from(self.chance(0.2))
        };
        let patience = self.chance(self.impatience).then(|| self.patience());
        let permits = match self.resources.get(resource).copied() {
            Some(Resource::Channel { .. }) if resource >= place.first_channel => {
                let send = Step::Send { channel: resource };
                return patience.map_or(send.clone(), |limit| Step::Timeout(limit, vec![send]));
            }
            None | Some(Resource::Channel { .. }) => return self.sleep(),
            Some(lock @ Resource::RwLock) if self.chance(0.4) => lock.permits(),
            Some(Resource::Semaphore { permits }) if self.chance(0.3) => self.rng.u32(1..=permits),
            Some(_) => 1,
        };
        let guard = match self.rng.u8(..20) {
            0..3 => Guard::FromHelper,
            3..6 => Guard::Owned { moves: self.rng.bool(), adopted: self.rng.bool() },
            _ => Guard::Borrowed,
        };
        let body = self.body(Place { next: place.next.max(resource + 1), ..place });
        Step::Hold { resource, permits, guard, patience, body }
    }

    /// Now and then a sleep outlasts the stall time.
    fn sleep(&mut self) -> Step {
        let range = if self.chance(0.01) { 3000..=9000 } else { 1..=self.longest_sleep };
        Step::Sleep(self.rng.u64(range))
    }

    fn patience(&mut self) -> Millis {
        let longest = if self.chance(0.2) { 12_000 } else { 4 * self.longest_sleep };
        self.rng.u64(1..=longest)
    }

    fn chance(&mut self, probability: f64) -> bool {
        self.rng.f64() < probability
    }
}
