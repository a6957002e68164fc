//! What a program is, and how a seed becomes one.

use fastrand::Rng;

/// Milliseconds of paused time.
pub(crate) type Millis = u64;

#[derive(Debug)]
pub(crate) struct Program {
    pub(crate) resources: Vec<Resource>,
    pub(crate) tasks: Vec<Task>,
}

#[derive(Debug)]
pub(crate) struct Task {
    pub(crate) steps: Steps,
    /// It has a thread of its own, and so may take blocking locks.
    pub(crate) on_thread: bool,
}

/// What a program may do beside awaiting locks, channels and tasks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Habits {
    /// Some of its tasks are threads, and some of its locks block.
    pub(crate) blocks: bool,
    /// Some of its tasks are actors.
    pub(crate) asks: bool,
    /// It takes resources out of order, and passes guards on.
    pub(crate) may_deadlock: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Resource {
    Mutex,
    RwLock,
    Semaphore {
        permits: u32,
    },
    Channel {
        room: usize,
    },
    /// An actor's, which one message at a time holds.
    Mailbox,
    BlockingMutex(Library),
    BlockingRwLock(Library),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Library {
    Std,
    ParkingLot,
}

impl Resource {
    /// A reader takes one permit of a `RwLock`, and a writer all of them.
    pub(crate) fn permits(self) -> u32 {
        match self {
            Self::Mutex | Self::BlockingMutex(_) | Self::Channel { .. } | Self::Mailbox => 1,
            Self::RwLock | Self::BlockingRwLock(_) => 1 << 20,
            Self::Semaphore { permits } => permits,
        }
    }

    pub(crate) fn blocks(self) -> bool {
        matches!(self, Self::BlockingMutex(_) | Self::BlockingRwLock(_))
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
    /// Blocks the thread until it has a guard, and drops that after `body`.
    Block {
        resource: usize,
        permits: u32,
        body: Steps,
    },
    Send {
        channel: usize,
    },
    /// Sends to an actor. If it `asks`, the message carries a oneshot, which is then awaited.
    Message {
        mailbox: usize,
        asks: bool,
    },
    /// Runs `body` for each message and answers it, for ever.
    Serve {
        mailbox: usize,
        body: Steps,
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
    /// Runs each in a new task of one `JoinSet`, and awaits their ends one by one.
    Gather(Vec<Steps>),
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
    pub(crate) fn random(seed: u64, habits: Habits) -> Self {
        let mut rng = Rng::with_seed(seed);
        let resources = (0..rng.usize(2..=9)).map(|_| random_resource(&mut rng, habits)).collect();
        let mut author = Author {
            resources,
            habits,
            has_writer: Vec::new(),
            disorder: if habits.may_deadlock { [0.0, 0.0, 0.1, 0.4][rng.usize(..4)] } else { 0.0 },
            impatience: [0.0, 0.1, 0.3][rng.usize(..3)],
            longest_sleep: [100, 400, 1500][rng.usize(..3)],
            rng,
        };
        let mut tasks = Vec::new();
        for channel in 0..author.resources.len() {
            if let Resource::Channel { .. } | Resource::Mailbox = author.resources[channel] {
                tasks.push(Task { steps: vec![author.receiver(channel)], on_thread: false });
            }
        }
        tasks.extend((0..author.rng.usize(3..=14)).map(|number| author.task(number)));
        Self { resources: author.resources, tasks }
    }
}

fn random_resource(rng: &mut Rng, habits: Habits) -> Resource {
    if habits.blocks && rng.bool() {
        let library = if rng.bool() { Library::Std } else { Library::ParkingLot };
        let is_shared = rng.u8(..3) == 0;
        return if is_shared {
            Resource::BlockingRwLock(library)
        } else {
            Resource::BlockingMutex(library)
        };
    }
    if habits.asks && rng.u8(..3) == 0 {
        return Resource::Mailbox;
    }
    match rng.u8(..10) {
        0..4 => Resource::Mutex,
        4..6 => Resource::RwLock,
        6..9 => Resource::Semaphore { permits: rng.u32(1..=4) },
        _ => Resource::Channel { room: rng.usize(1..=2) },
    }
}

/// The way in which one program is written.
struct Author {
    rng: Rng,
    resources: Vec<Resource>,
    habits: Habits,
    /// Blocking read-write locks, each with the one thread that may write. With two, nothing would
    /// tell a reader that is kept out from one that has yet to wake.
    has_writer: Vec<(usize, usize)>,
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
    /// The number of its task, if that has a thread of its own.
    thread: Option<usize>,
}

impl Place {
    fn in_new_task(self) -> Self {
        Self { thread: None, ..self }
    }
}

impl Author {
    fn task(&mut self, number: usize) -> Task {
        let thread = (self.habits.blocks && self.chance(0.7)).then_some(number);
        let mut steps = vec![self.sleep()];
        for _ in 0..self.rng.u8(1..=3) {
            let next = self.rng.usize(..self.resources.len());
            steps.push(self.step(Place { next, first_channel: 0, levels_left: 4, thread }));
        }
        Task { steps, on_thread: thread.is_some() }
    }

    fn receiver(&mut self, channel: usize) -> Step {
        let place =
            Place { next: channel + 1, first_channel: channel + 1, levels_left: 3, thread: None };
        let body = self.body(place);
        match self.resources[channel] {
            Resource::Mailbox => Step::Serve { mailbox: channel, body },
            _ => Step::Receive { channel, body },
        }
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
        let child = place.in_new_task();
        match self.rng.u8(..21) {
            0 | 1 => Step::Await { through: Relay::Handle, body: self.body(child) },
            2 => Step::Await { through: Relay::Oneshot, body: self.body(child) },
            20 => Step::Gather((0..self.rng.u8(2..=3)).map(|_| self.body(child)).collect()),
            // A branch that blocked would keep the others from being polled.
            3..6 if place.thread.is_some() => Step::Join(vec![self.body(place)]),
            3..6 => Step::Join((0..self.rng.u8(1..=3)).map(|_| self.body(place)).collect()),
            // Nor can a timeout end while its thread is blocked.
            6 if self.impatience > 0.0 && place.thread.is_none() => {
                Step::Timeout(self.patience(), self.body(place))
            }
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
            Some(Resource::Mailbox) => {
                // A question that goes back is a cycle, and no more are sent while that stands.
                let goes_back = resource < place.first_channel;
                let send = Step::Message { mailbox: resource, asks: goes_back || self.chance(0.8) };
                let patience = patience.filter(|_| !goes_back);
                return patience.map_or(send.clone(), |limit| Step::Timeout(limit, vec![send]));
            }
            None | Some(Resource::Channel { .. }) => return self.sleep(),
            Some(lock) if lock.blocks() => return self.block(resource, place),
            Some(lock @ Resource::RwLock) if self.chance(0.4) => lock.permits(),
            Some(Resource::Semaphore { permits }) if self.chance(0.3) => self.rng.u32(1..=permits),
            Some(_) => 1,
        };
        let guard = match self.rng.u8(..20) {
            0..3 => Guard::FromHelper,
            3..6 => Guard::Owned {
                moves: self.rng.bool() && self.habits.may_deadlock,
                adopted: self.rng.bool(),
            },
            _ => Guard::Borrowed,
        };
        let place = if matches!(guard, Guard::Owned { moves: true, .. }) {
            place.in_new_task()
        } else {
            place
        };
        let body = self.body(Place { next: place.next.max(resource + 1), ..place });
        Step::Hold { resource, permits, guard, patience, body }
    }

    fn block(&mut self, resource: usize, place: Place) -> Step {
        let Some(thread) = place.thread else { return self.sleep() };
        let is_anothers = |&(lock, writer): &(usize, usize)| lock == resource && writer != thread;
        let writes = !self.has_writer.iter().any(is_anothers) && self.chance(0.6);
        self.has_writer.extend(writes.then_some((resource, thread)));
        let permits = if writes { self.resources[resource].permits() } else { 1 };
        let body = self.body(Place { next: place.next.max(resource + 1), ..place });
        Step::Block { resource, permits, body }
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
