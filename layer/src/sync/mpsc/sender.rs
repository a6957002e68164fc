//! The sending end of a bounded channel.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::error::{SendError, SendTimeoutError, TrySendError};
use tokio::sync::mpsc::{self as raw, Permit, PermitIterator};

use crate::track::tracker::Tracker;
use crate::track::tracker::acquire::at_once;
use crate::track::tracker::claim::Ask;

/// As [`tokio::sync::mpsc::Sender`]. Each way to send fails if the receiver is closed or gone.
pub struct Sender<T> {
    inner: raw::Sender<T>,
    resource: Arc<Tracker>,
}

/// As [`tokio::sync::mpsc::WeakSender`].
pub struct WeakSender<T> {
    inner: raw::WeakSender<T>,
    resource: Arc<Tracker>,
}

/// As [`tokio::sync::mpsc::OwnedPermit`].
pub struct OwnedPermit<T> {
    inner: raw::OwnedPermit<T>,
    resource: Arc<Tracker>,
}

/// Waits for room in `future`. An error cancels the wait.
#[inline(always)]
async fn room<R, E>(
    resource: &Tracker,
    ask: Ask,
    future: impl Future<Output = Result<R, E>>,
) -> Result<R, E> {
    let (result, attempt) = resource.acquire(ask, future).await;
    result.inspect(|_| attempt.finish())
}

impl<T> Sender<T> {
    pub(super) fn new(inner: raw::Sender<T>, resource: Arc<Tracker>) -> Self {
        Self { inner, resource }
    }

    /// Names the channel in chains and metrics, in place of where it was created. Call it before
    /// the channel is used.
    #[must_use]
    pub fn named(self, name: &'static str) -> Self {
        self.resource.set_name_shared(name);
        self
    }

    /// Gives waits on the channel no reports and no metrics, as where back-pressure is intended.
    /// They still show as hops under other waits. Call it before the channel is used.
    #[must_use]
    pub fn muted(self) -> Self {
        self.resource.mute_shared();
        self
    }

    /// Waits for room, and sends.
    #[inline]
    #[track_caller]
    pub fn send(&self, value: T) -> impl Future<Output = Result<(), SendError<T>>> {
        let ask = Ask::here(1);
        async move {
            if let Some(permit) = at_once(|| self.inner.try_reserve()) {
                permit.send(value);
                return Ok(());
            }
            match room(&self.resource, ask, self.inner.reserve()).await {
                Ok(permit) => {
                    permit.send(value);
                    Ok(())
                }
                Err(_) => Err(SendError(value)),
            }
        }
    }

    /// As [`send`](Self::send), giving up after `timeout`.
    #[track_caller]
    pub fn send_timeout(
        &self,
        value: T,
        timeout: Duration,
    ) -> impl Future<Output = Result<(), SendTimeoutError<T>>> {
        let reserve = self.reserve();
        async move {
            match tokio::time::timeout(timeout, reserve).await {
                Ok(Ok(permit)) => {
                    permit.send(value);
                    Ok(())
                }
                Ok(Err(_)) => Err(SendTimeoutError::Closed(value)),
                Err(_) => Err(SendTimeoutError::Timeout(value)),
            }
        }
    }

    /// Sends if there is room.
    #[inline]
    pub fn try_send(&self, message: T) -> Result<(), TrySendError<T>> {
        self.inner.try_send(message)
    }

    /// Blocks the thread until there is room, and sends. It panics in an asynchronous context.
    #[track_caller]
    pub fn blocking_send(&self, value: T) -> Result<(), SendError<T>> {
        let try_take = || self.inner.try_send(value).map(Ok);
        let block = |refusal: TrySendError<T>| self.inner.blocking_send(refusal.into_inner());
        let (result, attempt) = self.resource.acquire_blocking(Ask::here(1), try_take, block);
        result.inspect(|()| attempt.finish())
    }

    /// Waits for room for one message, and keeps it.
    #[track_caller]
    pub fn reserve(&self) -> impl Future<Output = Result<Permit<'_, T>, SendError<()>>> {
        room(&self.resource, Ask::here(1), self.inner.reserve())
    }

    /// Waits for room for `n` messages, and keeps it.
    #[track_caller]
    pub fn reserve_many(
        &self,
        n: usize,
    ) -> impl Future<Output = Result<PermitIterator<'_, T>, SendError<()>>> {
        room(&self.resource, Ask::here(1), self.inner.reserve_many(n))
    }

    /// As [`reserve`](Self::reserve), for a permit that takes this sender along.
    #[track_caller]
    pub fn reserve_owned(self) -> impl Future<Output = Result<OwnedPermit<T>, SendError<()>>> {
        let (ask, Self { inner, resource }) = (Ask::here(1), self);
        async move {
            Ok(OwnedPermit { inner: room(&resource, ask, inner.reserve_owned()).await?, resource })
        }
    }

    /// Keeps room for one message, if there is room.
    pub fn try_reserve(&self) -> Result<Permit<'_, T>, TrySendError<()>> {
        self.inner.try_reserve()
    }

    /// Keeps room for `n` messages, if there is room.
    pub fn try_reserve_many(&self, n: usize) -> Result<PermitIterator<'_, T>, TrySendError<()>> {
        self.inner.try_reserve_many(n)
    }

    /// As [`try_reserve`](Self::try_reserve), for a permit that takes this sender along.
    pub fn try_reserve_owned(self) -> Result<OwnedPermit<T>, TrySendError<Self>> {
        let Self { inner, resource } = self;
        match inner.try_reserve_owned() {
            Ok(inner) => Ok(OwnedPermit { inner, resource }),
            Err(TrySendError::Full(inner)) => Err(TrySendError::Full(Self { inner, resource })),
            Err(TrySendError::Closed(inner)) => Err(TrySendError::Closed(Self { inner, resource })),
        }
    }

    /// Waits until the receiver is closed or gone.
    pub async fn closed(&self) {
        self.inner.closed().await;
    }

    /// Whether both senders belong to one channel.
    pub fn same_channel(&self, other: &Self) -> bool {
        self.inner.same_channel(&other.inner)
    }

    /// A sender that does not keep the channel open.
    #[must_use = "Downgrade creates a WeakSender without destroying the original non-weak sender."]
    pub fn downgrade(&self) -> WeakSender<T> {
        WeakSender { inner: self.inner.downgrade(), resource: Arc::clone(&self.resource) }
    }

    /// tokio's own sender, for code that needs it. Its waits are not tracked.
    pub fn into_inner(self) -> raw::Sender<T> {
        self.inner
    }

    getters! {
        /// Whether the receiver is closed or gone.
        is_closed -> bool;
        /// The room that there is now.
        capacity -> usize;
        /// The room that the channel was made with.
        max_capacity -> usize;
        /// How many senders there are.
        strong_count -> usize;
        /// How many weak senders there are.
        weak_count -> usize;
    }
}

impl<T> WeakSender<T> {
    /// A sender, if any other is left.
    pub fn upgrade(&self) -> Option<Sender<T>> {
        Some(Sender { inner: self.inner.upgrade()?, resource: Arc::clone(&self.resource) })
    }

    getters! {
        /// How many senders there are.
        strong_count -> usize;
        /// How many weak senders there are.
        weak_count -> usize;
    }
}

impl<T> OwnedPermit<T> {
    /// Sends into the room that was kept, and gives the sender back.
    pub fn send(self, value: T) -> Sender<T> {
        Sender { inner: self.inner.send(value), resource: self.resource }
    }

    /// Gives the room up, and the sender back.
    pub fn release(self) -> Sender<T> {
        Sender { inner: self.inner.release(), resource: self.resource }
    }

    /// Whether both permits belong to one channel.
    pub fn same_channel(&self, other: &Self) -> bool {
        self.inner.same_channel(&other.inner)
    }

    /// Whether this permit belongs to `sender`'s channel.
    pub fn same_channel_as_sender(&self, sender: &Sender<T>) -> bool {
        self.inner.same_channel_as_sender(&sender.inner)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), resource: Arc::clone(&self.resource) }
    }
}

impl<T> Clone for WeakSender<T> {
    fn clone(&self) -> Self {
        Self { inner: self.inner.clone(), resource: Arc::clone(&self.resource) }
    }
}

debug_as_inner!(Sender, WeakSender, OwnedPermit);
