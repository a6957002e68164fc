//! Polls futures by hand, and writes down everything that can be seen.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use super::sync::{self, Mutex, RwLock, Semaphore, mpsc, oneshot};
use crate::operations::{Operation, Request};

enum Held<'a> {
    Lock(sync::MutexGuard<'a, u32>),
    LockOwned(sync::OwnedMutexGuard<u32>),
    Write(sync::RwLockWriteGuard<'a, u32>),
    WriteOwned(sync::OwnedRwLockWriteGuard<u32>),
    Permit(sync::SemaphorePermit<'a>),
    PermitOwned(sync::OwnedSemaphorePermit),
    Room(mpsc::PermitIterator<'a, u32>),
    RoomOwned(mpsc::OwnedPermit<u32>),
    Value(Box<dyn std::ops::Deref<Target = u32> + 'a>),
}

/// What was got, or else what happened.
type Answer<'a> = Result<Held<'a>, String>;

struct Resources {
    mutex: Arc<Mutex<u32>>,
    rwlock: Arc<RwLock<u32>>,
    semaphore: Arc<Semaphore>,
    sender: mpsc::Sender<u32>,
}

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

struct Open<'a> {
    future: Pin<Box<dyn Future<Output = Answer<'a>> + 'a>>,
    wakes: Arc<Wakes>,
}

struct Machine<'a> {
    resources: &'a Resources,
    receiver: mpsc::Receiver<u32>,
    receiver_wakes: Arc<Wakes>,
    replies: Vec<oneshot::Sender<u32>>,
    open: Vec<Open<'a>>,
    held: Vec<Held<'a>>,
    step: u32,
    seen: Vec<String>,
}

fn text(error: impl std::fmt::Debug) -> String {
    format!("{error:?}")
}

fn take<T>(items: &mut Vec<T>, index: usize) -> Option<T> {
    (!items.is_empty()).then(|| items.remove(index % items.len()))
}

pub(crate) fn run(operations: &[Operation]) -> Vec<String> {
    let (sender, receiver) = mpsc::channel(2);
    let resources = Resources {
        mutex: Arc::default(),
        rwlock: Arc::new(RwLock::with_max_readers(0, 6)),
        semaphore: Arc::new(Semaphore::new(3)),
        sender,
    };
    let mut machine = Machine {
        resources: &resources,
        receiver,
        receiver_wakes: Arc::default(),
        replies: Vec::new(),
        open: Vec::new(),
        held: Vec::new(),
        step: 0,
        seen: Vec::new(),
    };
    for operation in operations {
        machine.step += 1;
        machine.apply(operation);
        let wakes = Vec::from_iter(machine.open.iter().map(|open| &open.wakes).chain([&machine.receiver_wakes]).map(|wakes| wakes.0.load(Relaxed)));
        let Resources { mutex, rwlock, semaphore, sender } = &resources;
        let counts = (semaphore.available_permits(), sender.capacity(), sender.strong_count(), machine.receiver.len());
        machine.seen.push(format!("{operation:?}: {wakes:?} {counts:?} {mutex:?} {rwlock:?}"));
    }
    machine.seen
}

impl<'a> Machine<'a> {
    fn apply(&mut self, operation: &Operation) {
        let semaphore = &self.resources.semaphore;
        match *operation {
            Operation::Begin(request, count) => {
                let future = self.begin(request, count);
                self.open.push(Open { future, wakes: Arc::default() });
                // Some are left unpolled, and must not take a place in the queue yet.
                if !self.step.is_multiple_of(5) {
                    self.poll(self.open.len() - 1);
                }
            }
            Operation::Try(request, count) => {
                let answer = self.attempt(request, count);
                self.note(answer);
            }
            Operation::Poll(index) if !self.open.is_empty() => self.poll(index % self.open.len()),
            Operation::Poll(_) => {}
            Operation::PollWoken => {
                if let Some(index) = self.open.iter().position(|open| open.wakes.0.swap(0, Relaxed) > 0) {
                    self.poll(index);
                }
            }
            Operation::Cancel(index) => drop(take(&mut self.open, index)),
            Operation::Release(index) => drop(take(&mut self.held, index)),
            Operation::Change(index) => {
                if let Some(held) = take(&mut self.held, index) {
                    self.change(held);
                }
            }
            Operation::Forget(index) => match take(&mut self.held, index) {
                Some(Held::Permit(permit)) => permit.forget(),
                Some(Held::PermitOwned(permit)) => permit.forget(),
                _ => {}
            },
            Operation::AddPermits(count) => semaphore.add_permits(count),
            Operation::ForgetPermits(count) => self.seen.push(text(semaphore.forget_permits(count))),
            Operation::CloseSemaphore => semaphore.close(),
            Operation::Receive(limit) => {
                let (waker, mut buffer) = (Waker::from(self.receiver_wakes.clone()), Vec::new());
                let cx = &mut Context::from_waker(&waker);
                let result = match limit {
                    0 => text(self.receiver.poll_recv(cx)),
                    1 => text(std::pin::pin!(self.receiver.recv()).poll(cx)),
                    _ => text(std::pin::pin!(self.receiver.recv_many(&mut buffer, limit)).poll(cx)),
                };
                self.seen.push(format!("{result} {buffer:?}"));
            }
            Operation::TryReceive => self.seen.push(text(self.receiver.try_recv())),
            Operation::CloseChannel => self.receiver.close(),
            Operation::Reply(sends) => {
                let reply = self.replies.pop().filter(|_| sends);
                self.seen.push(text(reply.map(|reply| reply.send(self.step))));
            }
        }
    }

    fn begin(&mut self, request: Request, count: u32) -> Pin<Box<dyn Future<Output = Answer<'a>> + 'a>> {
        let Resources { mutex, rwlock, semaphore, sender } = self.resources;
        // The future is made at once, so that anything it does before its first poll would show.
        macro_rules! then {
            ($future:expr, $answer:expr) => {{
                let future = $future;
                Box::pin(async move { $answer(future.await) })
            }};
        }
        match request {
            Request::Lock => then!(mutex.lock(), |guard| Ok(Held::Lock(guard))),
            Request::LockOwned => then!(mutex.clone().lock_owned(), |guard| Ok(Held::LockOwned(guard))),
            Request::Read => then!(rwlock.read(), |guard| Ok(Held::Value(Box::new(guard)))),
            Request::ReadOwned => then!(rwlock.clone().read_owned(), |guard| Ok(Held::Value(Box::new(guard)))),
            Request::Write => then!(rwlock.write(), |guard| Ok(Held::Write(guard))),
            Request::WriteOwned => then!(rwlock.clone().write_owned(), |guard| Ok(Held::WriteOwned(guard))),
            Request::Acquire => then!(semaphore.acquire_many(count), |got: Result<_, _>| got.map(Held::Permit).map_err(text)),
            Request::AcquireOwned => then!(semaphore.clone().acquire_many_owned(count), |got: Result<_, _>| got.map(Held::PermitOwned).map_err(text)),
            Request::Send => then!(sender.send(self.step), |sent| Err(text(sent))),
            Request::Reserve => then!(sender.reserve_many(count as usize), |got: Result<_, _>| got.map(Held::Room).map_err(text)),
            Request::ReserveOwned => then!(sender.clone().reserve_owned(), |got: Result<_, _>| got.map(Held::RoomOwned).map_err(text)),
            Request::Oneshot => {
                let (reply, replied) = oneshot::channel();
                self.replies.push(reply);
                then!(replied, |value| Err(text(value)))
            }
        }
    }

    fn attempt(&mut self, request: Request, count: u32) -> Answer<'a> {
        let Resources { mutex, rwlock, semaphore, sender } = self.resources;
        match request {
            Request::Lock => mutex.try_lock().map(Held::Lock).map_err(text),
            Request::LockOwned => mutex.clone().try_lock_owned().map(Held::LockOwned).map_err(text),
            Request::Read => Ok(Held::Value(Box::new(rwlock.try_read().map_err(text)?))),
            Request::ReadOwned => Ok(Held::Value(Box::new(rwlock.clone().try_read_owned().map_err(text)?))),
            Request::Write => rwlock.try_write().map(Held::Write).map_err(text),
            Request::WriteOwned => rwlock.clone().try_write_owned().map(Held::WriteOwned).map_err(text),
            Request::Acquire => semaphore.try_acquire_many(count).map(Held::Permit).map_err(text),
            Request::AcquireOwned => semaphore.clone().try_acquire_many_owned(count).map(Held::PermitOwned).map_err(text),
            Request::Send => Err(text(sender.try_send(self.step))),
            Request::Reserve => sender.try_reserve_many(count as usize).map(Held::Room).map_err(text),
            Request::ReserveOwned => sender.clone().try_reserve_owned().map(Held::RoomOwned).map_err(text),
            Request::Oneshot => Err(text(self.replies.last().map(oneshot::Sender::is_closed))),
        }
    }

    fn poll(&mut self, index: usize) {
        let waker = Waker::from(self.open[index].wakes.clone());
        match self.open[index].future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(answer) => {
                self.open.remove(index);
                self.note(answer);
            }
            Poll::Pending => self.seen.push("pending".to_owned()),
        }
    }

    fn note(&mut self, answer: Answer<'a>) {
        let mut held = match answer {
            Ok(held) => held,
            Err(outcome) => return self.seen.push(outcome),
        };
        let step = self.step;
        self.seen.push(text(match &mut held {
            Held::Lock(guard) => std::mem::replace(&mut **guard, step),
            Held::LockOwned(guard) => std::mem::replace(&mut **guard, step),
            Held::Write(guard) => std::mem::replace(&mut **guard, step),
            Held::WriteOwned(guard) => std::mem::replace(&mut **guard, step),
            Held::Permit(permit) => permit.num_permits() as u32,
            Held::PermitOwned(permit) => permit.num_permits() as u32,
            Held::Room(room) => room.len() as u32,
            Held::RoomOwned(_) => 1,
            Held::Value(guard) => ***guard,
        }));
        self.held.push(held);
    }

    fn change(&mut self, held: Held<'a>) {
        let changed = match held {
            Held::Lock(guard) => Held::Value(Box::new(sync::MutexGuard::map(guard, |value| value))),
            Held::LockOwned(guard) => Held::Value(Box::new(sync::OwnedMutexGuard::map(guard, |value| value))),
            Held::Write(guard) => Held::Value(Box::new(guard.downgrade())),
            Held::WriteOwned(guard) => Held::Value(Box::new(guard.downgrade())),
            Held::Permit(mut permit) => {
                self.held.extend(permit.split(1).map(Held::Permit));
                Held::Permit(permit)
            }
            Held::PermitOwned(mut permit) => {
                if let Some(Held::PermitOwned(other)) = self.held.pop_if(|last| matches!(last, Held::PermitOwned(_))) {
                    permit.merge(other);
                }
                Held::PermitOwned(permit)
            }
            Held::Room(room) => return room.for_each(|permit| permit.send(self.step)),
            Held::RoomOwned(permit) => return drop(permit.send(self.step)),
            unchanged @ Held::Value(_) => unchanged,
        };
        self.note(Ok(changed));
    }
}
