//! As [`tokio::sync::oneshot`]. Awaiting the receiver is a relay: it has no report of its own, and
//! a chain passes through it to the work that sends.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

#[doc(no_inline)]
pub use tokio::sync::oneshot::error;
use tokio::sync::oneshot::{self as raw, error::RecvError, error::TryRecvError};

use crate::instrument::relay::{Relay, RelayWait};
use crate::track::tracker::claim::Ask;

/// A channel for one value.
#[track_caller]
pub fn channel<T>() -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = raw::channel();
    let relay = Relay::new();
    let reply = Reply { relay: relay.clone(), ask: Ask::here(1) };
    (Sender { reply, inner: sender }, Receiver { wait: RelayWait::new(relay), inner: receiver })
}

/// As [`tokio::sync::oneshot::Sender`].
pub struct Sender<T> {
    // First, so that the hand-off is recorded before the receiver wakes.
    reply: Reply,
    inner: raw::Sender<T>,
}

/// Dropping the sender ends the wait as much as sending does.
struct Reply {
    relay: Relay,
    ask: Ask,
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(resource) = &self.relay.0 {
            resource.deliver(self.ask);
        }
    }
}

impl<T> Sender<T> {
    /// Sends the value.
    ///
    /// # Errors
    ///
    /// Gives it back if the receiver is gone.
    #[track_caller]
    pub fn send(mut self, value: T) -> Result<(), T> {
        self.reply.ask = Ask::here(1);
        drop(self.reply);
        self.inner.send(value)
    }

    /// Waits until the receiver is closed or gone.
    pub async fn closed(&mut self) {
        self.inner.closed().await;
    }

    /// Whether the receiver is closed or gone.
    pub fn is_closed(&self) -> bool {
        self.inner.is_closed()
    }

    /// As [`closed`](Self::closed), for a hand-written future.
    pub fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.inner.poll_closed(cx)
    }

    /// tokio's own sender, for code that needs it. A chain cannot follow what that sends.
    pub fn into_inner(mut self) -> raw::Sender<T> {
        self.reply.relay = Relay(None);
        self.inner
    }
}

/// As [`tokio::sync::oneshot::Receiver`].
pub struct Receiver<T> {
    wait: RelayWait,
    inner: raw::Receiver<T>,
}

impl<T> Receiver<T> {
    /// Names the channel in chains, in place of where it was created.
    #[must_use]
    pub fn named(self, name: &'static str) -> Self {
        self.wait.set_name(name);
        self
    }

    /// Makes a later send fail.
    pub fn close(&mut self) {
        self.inner.close();
    }

    /// Whether this future has finished, and so must not be polled again.
    pub fn is_terminated(&self) -> bool {
        self.inner.is_terminated()
    }

    /// Whether there is no value to take now.
    pub fn is_empty(&self) -> bool {
        self.inner.is_empty()
    }

    /// Takes the value without waiting.
    ///
    /// # Errors
    ///
    /// If it has not been sent, or never will be.
    pub fn try_recv(&mut self) -> Result<T, TryRecvError> {
        let result = self.inner.try_recv();
        if !matches!(result, Err(TryRecvError::Empty)) {
            self.wait.finish();
        }
        result
    }

    /// Blocks the thread until the value comes.
    ///
    /// # Errors
    ///
    /// If the sender is dropped first.
    ///
    /// # Panics
    ///
    /// In an asynchronous context.
    #[track_caller]
    pub fn blocking_recv(self) -> Result<T, RecvError> {
        self.wait.block(!self.inner.is_empty(), || self.inner.blocking_recv())
    }

    /// tokio's own receiver, for code that needs it. Awaiting that is not a tracked wait.
    pub fn into_inner(self) -> raw::Receiver<T> {
        self.inner
    }
}

impl<T> Future for Receiver<T> {
    type Output = Result<T, RecvError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { wait, inner } = &mut *self;
        wait.poll(inner, cx)
    }
}

impl<T: fmt::Debug> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

impl<T: fmt::Debug> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}
