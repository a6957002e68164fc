//! As [`tokio::sync::mpsc`]. A full bounded channel is held by its receiver's work, and a receive
//! on an empty one is idle. The unbounded channel is tokio's own.

mod receiver;
mod sender;

use std::sync::Arc;

pub use receiver::Receiver;
pub use sender::{OwnedPermit, Sender, WeakSender};
#[doc(no_inline)]
pub use tokio::sync::mpsc::{
    Permit, PermitIterator, UnboundedReceiver, UnboundedSender, WeakUnboundedSender, error,
    unbounded_channel,
};

use crate::track::tracker::Tracker;
use crate::track::waits::queue::Shape;

/// A channel with room for `buffer` messages.
///
/// ```
/// let (jobs, queue) = waitchain::sync::mpsc::channel::<u32>(8);
/// let jobs = jobs.named("jobs");
/// ```
///
/// # Panics
///
/// If `buffer` is zero or too large for tokio.
#[track_caller]
pub fn channel<T>(buffer: usize) -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = tokio::sync::mpsc::channel(buffer);
    let resource = Arc::new(Tracker::new(Shape::Channel, 1));
    (Sender::new(sender, Arc::clone(&resource)), Receiver::new(receiver, resource))
}
