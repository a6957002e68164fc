//! tokio's locks and channels, with every wait and hold tracked.
//!
//! Replace `tokio::sync` by `waitchain::sync`. [`Mutex`], [`RwLock`], [`Semaphore`], the bounded
//! [`mpsc`] channel and [`oneshot`] wrap tokio's own, so fairness, cancel safety, back-pressure and
//! `Send`/`Sync` are tokio's, and tokio's documentation applies. The rest is re-exported untracked.
//!
//! A resource is named by where it was created. Three things are added to tokio's API: `named`
//! gives a better name, `muted` stops a resource's reports and metrics, and `adopt` says that an
//! owned guard has reached the work that will keep it.
//!
//! ```
//! use waitchain::sync::Mutex;
//!
//! static CART: Mutex<Vec<u32>> = Mutex::const_new(Vec::new()).named("cart");
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() {
//! CART.lock().await.push(7);
//! # }
//! ```
//!
//! # Where another crate wants tokio's own type
//!
//! | it wants | do this |
//! |---|---|
//! | `ReceiverStream` | Turn on the `stream` feature: [`mpsc::Receiver`] is then a `Stream` itself. |
//! | `PollSemaphore` | Poll the future of [`Semaphore::acquire_owned`], as below. |
//! | `PollSender`, or any other end of a channel | `into_inner` gives tokio's, untracked. |
//!
//! ```
//! use std::pin::Pin;
//! use std::sync::Arc;
//! use std::task::{Context, Poll, ready};
//! use waitchain::sync::{AcquireError, OwnedSemaphorePermit, Semaphore};
//!
//! type Permit = Result<OwnedSemaphorePermit, AcquireError>;
//!
//! struct Limit {
//!     semaphore: Arc<Semaphore>,
//!     acquiring: Option<Pin<Box<dyn Future<Output = Permit> + Send>>>,
//! }
//!
//! impl Limit {
//!     fn poll_acquire(&mut self, cx: &mut Context<'_>) -> Poll<Permit> {
//!         let begin = || Box::pin(self.semaphore.clone().acquire_owned()) as _;
//!         let permit = ready!(self.acquiring.get_or_insert_with(begin).as_mut().poll(cx));
//!         self.acquiring = None;
//!         Poll::Ready(permit)
//!     }
//! }
//! ```

#[macro_use]
mod macros;
mod block_on;
mod lock;
pub mod mailbox;
pub mod mpsc;
mod mutex;
pub mod oneshot;
mod rwlock;
mod rwlock_guards;
mod semaphore;

pub use mutex::{MappedMutexGuard, Mutex, MutexGuard, OwnedMappedMutexGuard, OwnedMutexGuard};
pub use rwlock::RwLock;
pub use rwlock_guards::{
    OwnedRwLockMappedWriteGuard, OwnedRwLockReadGuard, OwnedRwLockWriteGuard,
    RwLockMappedWriteGuard, RwLockReadGuard, RwLockWriteGuard,
};
pub use semaphore::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
#[doc(no_inline)]
pub use tokio::sync::{
    AcquireError, Barrier, BarrierWaitResult, Notify, OnceCell, SetError, SetOnce, SetOnceError,
    TryAcquireError, TryLockError, broadcast, futures, watch,
};
