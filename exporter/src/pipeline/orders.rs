//! What the guard wants of the exporter's thread.

use std::future::pending;

use tokio::sync::watch;
use tokio::time::Instant;

#[derive(Clone, Copy, Default)]
pub(super) struct Orders {
    /// Set while the guard is waiting.
    pub(super) flush_by: Option<Instant>,
    pub(super) last_metrics: bool,
    pub(super) stop: bool,
}

#[derive(Clone)]
pub(super) struct Inbox(pub(super) watch::Receiver<Orders>);

impl Inbox {
    pub(super) fn flush_by(&self) -> Option<Instant> {
        self.0.borrow().flush_by
    }

    /// Never ends if the guard goes without giving such an order.
    pub(super) async fn until(&self, is_ordered: impl Fn(&Orders) -> bool) {
        if self.0.clone().wait_for(is_ordered).await.is_err() {
            pending().await
        }
    }

    pub(super) async fn until_guard_is_gone(&self) {
        let _ = self.0.clone().wait_for(|_| false).await;
    }
}
