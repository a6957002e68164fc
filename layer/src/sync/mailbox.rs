//! As [`mpsc`](super::mpsc), with the unbounded channel tracked too, for actors that use one.
//!
//! ```
//! use waitchain::sync::{mailbox as mpsc, oneshot}; // in place of tokio's `mpsc`
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() {
//! let (counter, mut questions) = mpsc::unbounded_channel::<oneshot::Sender<u32>>();
//! let counter = counter.named("counter");
//! tokio::spawn(async move {
//!     while let Some(reply) = questions.recv().await {
//!         let _ = reply.send(7);
//!     }
//! });
//!
//! let (reply, answer) = oneshot::channel();
//! counter.send(reply).unwrap();
//! assert_eq!(answer.await, Ok(7)); // a wait for `counter`
//! # }
//! ```

pub use super::mpsc::unbounded::{
    UnboundedReceiver, UnboundedSender, WeakUnboundedSender, unbounded_channel,
};
#[doc(no_inline)]
pub use super::mpsc::{
    OwnedPermit, Permit, PermitIterator, Receiver, Sender, WeakSender, channel, error,
};
