//! The receiving end of a bounded channel.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::mpsc::{self as raw, error::TryRecvError};
use tokio::task::coop;

use crate::track::tracker::Tracker;
use crate::track::tracker::acquire::assert_may_block;
use crate::track::tracker::claim::{Ask, Claim};
use crate::track::tracker::wait_guard::WaitGuard;

/// As [`tokio::sync::mpsc::Receiver`]. With the `stream` feature it is also a `Stream`.
pub struct Receiver<T> {
    // First, so that the last hand-off is recorded before the senders wake.
    hold: ChannelHold,
    /// The idle wait of the `poll_` methods, which have no future to keep it in.
    idle: WaitGuard,
    /// Stands for the caller of `poll_next`, which is some stream adapter.
    #[cfg(feature = "stream")]
    created_at: Ask,
    inner: raw::Receiver<T>,
}

struct ChannelHold {
    resource: Arc<Tracker>,
    claim: Claim,
}

impl Drop for ChannelHold {
    fn drop(&mut self) {
        self.resource.release(&mut self.claim);
    }
}

/// Before tokio 1.51.3, `len` and `is_empty` can underflow as the last sender of an empty channel
/// goes, which panics in a debug build.
fn is_empty<T>(inner: &raw::Receiver<T>) -> bool {
    inner.capacity() == inner.max_capacity() || inner.is_empty()
}

impl ChannelHold {
    /// Runs one of tokio's receives, of up to `limit` messages.
    #[inline(always)]
    fn poll<T, R>(
        &mut self,
        inner: &mut raw::Receiver<T>,
        idle: &mut WaitGuard,
        (ask, limit): (Ask, usize),
        receive: impl FnOnce(&mut raw::Receiver<T>) -> Poll<R>,
    ) -> Poll<R> {
        // With its budget used up, the task will be told to try again.
        if self.resource.has_waiters() && coop::has_budget_remaining() {
            self.make_room(inner, ask, limit);
        }
        let poll = receive(inner);
        if poll.is_ready() || self.claim.is_empty() {
            self.resource.received(&mut self.claim, ask);
        }
        if poll.is_ready() {
            idle.end();
        } else if (idle.registered().is_none() || idle.has_moved()) && is_empty(inner) {
            *idle = WaitGuard::idle(ask.origin());
        }
        poll
    }

    /// As [`poll`](Self::poll), for a receive that gives an answer whether or not there is a message.
    fn call<T, R>(
        &mut self,
        inner: &mut raw::Receiver<T>,
        ask: Ask,
        limit: usize,
        receive: impl FnOnce(&mut raw::Receiver<T>) -> R,
    ) -> R {
        if self.resource.has_waiters() {
            self.make_room(inner, ask, limit);
        }
        let result = receive(inner);
        self.resource.received(&mut self.claim, ask);
        result
    }

    fn make_room<T>(&self, inner: &raw::Receiver<T>, ask: Ask, limit: usize) {
        let messages = if is_empty(inner) { 0 } else { inner.len().min(limit) };
        if messages > 0 {
            self.resource.make_room(&self.claim, ask, messages);
        }
    }
}

impl<T> Receiver<T> {
    #[track_caller]
    pub(super) fn new(inner: raw::Receiver<T>, resource: Arc<Tracker>) -> Self {
        Self {
            hold: ChannelHold { resource, claim: Claim::default() },
            idle: WaitGuard::default(),
            #[cfg(feature = "stream")]
            created_at: Ask::here(1),
            inner,
        }
    }

    /// Waits for the next message; `None` once the channel is closed and empty.
    #[inline]
    #[track_caller]
    pub fn recv(&mut self) -> impl Future<Output = Option<T>> {
        let ask = Ask::here(1);
        let mut idle = std::mem::take(&mut self.idle);
        poll_fn(move |cx| {
            self.hold.poll(&mut self.inner, &mut idle, (ask, 1), |inner| inner.poll_recv(cx))
        })
    }

    /// Waits for a message, moves up to `limit` into `buffer`, and says how many it did.
    #[track_caller]
    pub fn recv_many(&mut self, buffer: &mut Vec<T>, limit: usize) -> impl Future<Output = usize> {
        let ask = Ask::here(1);
        let mut idle = std::mem::take(&mut self.idle);
        poll_fn(move |cx| {
            self.hold.poll(&mut self.inner, &mut idle, (ask, limit), |inner| {
                inner.poll_recv_many(cx, buffer, limit)
            })
        })
    }

    /// As [`recv`](Self::recv), for a hand-written future.
    #[track_caller]
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.hold
            .poll(&mut self.inner, &mut self.idle, (Ask::here(1), 1), |inner| inner.poll_recv(cx))
    }

    /// As [`recv_many`](Self::recv_many), for a hand-written future.
    #[track_caller]
    pub fn poll_recv_many(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<T>,
        limit: usize,
    ) -> Poll<usize> {
        let request = (Ask::here(1), limit);
        self.hold.poll(&mut self.inner, &mut self.idle, request, |inner| {
            inner.poll_recv_many(cx, buffer, limit)
        })
    }

    /// Takes the next message without waiting.
    ///
    /// # Errors
    ///
    /// If there is none.
    #[track_caller]
    pub fn try_recv(&mut self) -> Result<T, TryRecvError> {
        self.idle.end();
        self.hold.call(&mut self.inner, Ask::here(1), 1, raw::Receiver::try_recv)
    }

    /// As [`recv`](Self::recv), blocking the thread. It panics in an asynchronous context.
    #[track_caller]
    pub fn blocking_recv(&mut self) -> Option<T> {
        self.block(1, raw::Receiver::blocking_recv)
    }

    /// As [`recv_many`](Self::recv_many), blocking the thread. It panics in an asynchronous context.
    #[track_caller]
    pub fn blocking_recv_many(&mut self, buffer: &mut Vec<T>, limit: usize) -> usize {
        self.block(limit, |inner| inner.blocking_recv_many(buffer, limit))
    }

    #[track_caller]
    fn block<R>(&mut self, limit: usize, receive: impl FnOnce(&mut raw::Receiver<T>) -> R) -> R {
        assert_may_block();
        let ask = Ask::here(1);
        self.idle.end();
        let _idle = is_empty(&self.inner).then(|| WaitGuard::idle(ask.origin()));
        self.hold.call(&mut self.inner, ask, limit, receive)
    }

    /// Makes every present and later send fail. Messages that were sent can still be received.
    pub fn close(&mut self) {
        self.inner.close();
    }

    /// tokio's own receiver, for code that needs it. Blocked senders then have an unknown holder.
    pub fn into_inner(self) -> raw::Receiver<T> {
        self.inner
    }

    getters! {
        /// Whether the channel is closed, or has no senders.
        is_closed -> bool;
        /// Whether there is no message now.
        is_empty -> bool;
        /// How many messages there are now.
        len -> usize;
        /// The room that there is now.
        capacity -> usize;
        /// The room that the channel was made with.
        max_capacity -> usize;
        /// How many senders there are.
        sender_strong_count -> usize;
        /// How many weak senders there are.
        sender_weak_count -> usize;
    }
}

#[cfg(feature = "stream")]
impl<T> futures_core::Stream for Receiver<T> {
    type Item = T;

    fn poll_next(mut self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Self { hold, idle, created_at, inner } = &mut *self;
        hold.poll(inner, idle, (*created_at, 1), |inner| inner.poll_recv(cx))
    }
}

debug_as_inner!(Receiver);
