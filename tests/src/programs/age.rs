//! Does to a new process what a long life would.

use futures_util::FutureExt;
use tracing::info_span;
use waitchain::sync::Mutex;

/// A Registry counts the uses of each of its places in a span id's top bits, and wraps at this.
const USES: usize = 1 << 13;
/// More than the Layer remembers ended waits of, or has labels for.
const TASKS: usize = 20_000;

/// Uses each of so many places on this thread a different number of times.
pub(super) fn use_span_ids(places: usize) {
    let mut rng = fastrand::Rng::with_seed(0);
    let use_a_place = |_| {
        (0..rng.usize(USES / 4..USES)).for_each(|_| drop(info_span!("earlier")));
        info_span!("earlier")
    };
    drop(Vec::from_iter((0..places).map(use_a_place)));
}

/// Has many tasks wait once, each for one `tick`, while another wait is open that they might explain.
pub(super) fn fill_tables(tick: impl Fn()) {
    let names = Vec::from_iter((0..300).map(|number| &*format!("earlier {number}").leak()));
    let (_never, other_wait) = waitchain::sync::oneshot::channel::<()>();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        tokio::spawn(other_wait);
        for &name in names.iter().cycle().take(TASKS) {
            let lock = std::sync::Arc::new(Mutex::new(()).named(name));
            let held = lock.lock().now_or_never();
            let waiter = tokio::spawn(lock.clone().lock_owned().map(drop));
            tokio::task::yield_now().await;
            tick();
            drop(held);
            waiter.await.unwrap();
        }
    });
}
