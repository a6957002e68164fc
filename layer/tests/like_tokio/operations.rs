//! What a program can do to locks and channels, one step at a time.

use proptest::prelude::*;

/// Futures and guards are picked by an index, modulo how many there are.
#[derive(Clone, Debug)]
pub(crate) enum Operation {
    /// Creates a future of this kind, for so many permits where it has a choice.
    Begin(Request, u32),
    Try(Request, u32),
    Poll(usize),
    PollWoken,
    Cancel(usize),
    Release(usize),
    /// Downgrades, maps, splits or sends with a guard.
    Change(usize),
    Forget(usize),
    AddPermits(usize),
    ForgetPermits(usize),
    CloseSemaphore,
    Receive(usize),
    TryReceive,
    CloseChannel,
    Reply(bool),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Request {
    Lock,
    LockOwned,
    Read,
    ReadOwned,
    Write,
    WriteOwned,
    Acquire,
    AcquireOwned,
    Send,
    Reserve,
    ReserveOwned,
    Oneshot,
}

pub(crate) fn operation() -> impl Strategy<Value = Operation> {
    use Operation::*;
    use Request::*;

    let requests = [
        Lock,
        LockOwned,
        Read,
        ReadOwned,
        Write,
        WriteOwned,
        Acquire,
        AcquireOwned,
        Send,
        Reserve,
        ReserveOwned,
        Oneshot,
    ];
    let request = || (prop::sample::select(requests.to_vec()), 0..4u32);
    let index = || 0..64usize;
    prop_oneof![
        60 => request().prop_map(|(request, count)| Begin(request, count)),
        16 => request().prop_map(|(request, count)| Try(request, count)),
        20 => index().prop_map(Poll),
        30 => Just(PollWoken),
        14 => index().prop_map(Cancel),
        30 => index().prop_map(Release),
        12 => index().prop_map(Change),
        2 => index().prop_map(Forget),
        3 => (0..3usize).prop_map(AddPermits),
        2 => (0..3usize).prop_map(ForgetPermits),
        1 => Just(CloseSemaphore),
        8 => (0..4usize).prop_map(Receive),
        4 => Just(TryReceive),
        1 => Just(CloseChannel),
        4 => any::<bool>().prop_map(Reply),
    ]
}
