use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use waitchain::sync::{AcquireError, OwnedSemaphorePermit, Semaphore, mpsc};

type Pending<T> = Option<Pin<Box<dyn Future<Output = T> + Send>>>;

fn poll<T, F>(pending: &mut Pending<T>, cx: &mut Context<'_>, begin: impl Fn() -> F) -> Poll<T>
where
    F: Future<Output = T> + Send + 'static,
{
    let output = ready!(pending.get_or_insert_with(|| Box::pin(begin())).as_mut().poll(cx));
    *pending = None;
    Poll::Ready(output)
}

type Permit = Result<OwnedSemaphorePermit, AcquireError>;
pub(crate) struct PollSemaphore(pub Arc<Semaphore>, pub Pending<Permit>);

impl PollSemaphore {
    pub(crate) fn poll_acquire(&mut self, cx: &mut Context<'_>) -> Poll<Permit> {
        poll(&mut self.1, cx, || self.0.clone().acquire_owned())
    }
}

type Room<T> = Result<mpsc::OwnedPermit<T>, mpsc::error::SendError<()>>;
pub(crate) struct PollSender<T>(pub mpsc::Sender<T>, pub Pending<Room<T>>);

impl<T: Send + 'static> PollSender<T> {
    /// Keep the permit, and call its `send` in the place of `send_item`.
    pub(crate) fn poll_reserve(&mut self, cx: &mut Context<'_>) -> Poll<Room<T>> {
        poll(&mut self.1, cx, || self.0.clone().reserve_owned())
    }
}
