//! Keeps the exporter's thread out of the host's subscriber. The HTTP stack traces its own work,
//! and exporting those spans would make more.

use std::cell::Cell;
use std::sync::OnceLock;

use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::LevelFilter;
use tracing::subscriber::{Interest, NoSubscriber};
use tracing::{Dispatch, Event, Metadata, Subscriber, span};

thread_local! {
    static MUTE: Cell<Option<DefaultGuard>> = const { Cell::new(None) };
}

pub(super) fn mute() {
    // Guards must be dropped in order.
    unmute();
    let deaf = deaf_twin().cloned().unwrap_or_else(Dispatch::none);
    MUTE.set(Some(dispatcher::set_default(&deaf)));
}

/// For when the thread sleeps: while any thread has a subscriber of its own, `tracing` takes a
/// slower path on all of them.
pub(super) fn unmute() {
    MUTE.take();
    // The host may have set its subscriber since this thread woke.
    deaf_twin();
}

/// Made once the host has a global subscriber. That also has every call site decided anew.
fn deaf_twin() -> Option<&'static Dispatch> {
    static TWIN: OnceLock<Dispatch> = OnceLock::new();
    TWIN.get().or_else(|| {
        let host = dispatcher::get_default(Dispatch::clone);
        (!host.is::<NoSubscriber>()).then(|| TWIN.get_or_init(|| Dispatch::new(DeafTwin { host })))
    })
}

/// Wants the call sites that the host wants, and hears none of them.
///
/// `tracing` decides once, for the whole process, whether a call site is on, and may ask only the
/// thread that reaches it first. To say no there would cost the host the output of its own HTTP
/// stack; to say maybe would slow all of its call sites.
struct DeafTwin {
    host: Dispatch,
}

impl Subscriber for DeafTwin {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        self.host.register_callsite(metadata)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        // The process's level is the highest of its subscribers'.
        Some(LevelFilter::OFF)
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        false
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::thread;

    use tracing_subscriber::layer::{Context, Layer};
    use tracing_subscriber::prelude::*;

    use super::*;

    static HEARD: AtomicUsize = AtomicUsize::new(0);

    struct Counting;

    impl<S: Subscriber> Layer<S> for Counting {
        fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
            if event.metadata().target() == "shared" {
                HEARD.fetch_add(1, SeqCst);
            }
        }
    }

    fn heard_from_host(call_site: fn()) -> usize {
        thread::spawn(call_site).join().unwrap();
        HEARD.swap(0, SeqCst)
    }

    #[test]
    fn a_call_site_first_reached_while_muted_stays_on_for_the_host() {
        let early = || tracing::debug!(target: "shared", "as the host sets its subscriber");
        let late = || tracing::debug!(target: "shared", "afterwards");

        mute();
        tracing_subscriber::registry().with(Counting.with_filter(LevelFilter::DEBUG)).init();
        early();
        unmute();
        assert_eq!(heard_from_host(early), 1);

        mute();
        early();
        late();
        assert_eq!(HEARD.load(SeqCst), 0);
        assert_eq!(heard_from_host(late), 1);
        assert_eq!(LevelFilter::current(), LevelFilter::DEBUG);
        unmute();
    }
}
