//! Blocks a thread on a future. tokio's semaphore has no blocking calls before 1.54.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::mpsc;
use tokio::task::coop;

/// Wakes through a channel, as `thread::park` would swallow an `unpark` that is meant for the host.
struct Bell(mpsc::Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let _ = self.0.try_send(());
    }
}

pub(super) fn block_on<F: Future>(future: F) -> F::Output {
    let (bell, mut rung) = mpsc::channel(1);
    let waker = Waker::from(Arc::new(Bell(bell)));
    let mut future = pin!(coop::unconstrained(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => rung.blocking_recv(),
        };
    }
}
