//! What the compiler, a panic and tokio-console say of the types.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Once};

use super::sync::*;

/// Compiles only if the same guards are `must_use` on both sides.
#[allow(dead_code)]
#[deny(unused_must_use, unfulfilled_lint_expectations)]
async fn unused_guards(mutex: Arc<Mutex<u8>>, rwlock: Arc<RwLock<u8>>) {
    mutex.clone().lock_owned().await;
    rwlock.clone().read_owned().await;
    rwlock.clone().write_owned().await;
    RwLockWriteGuard::into_mapped(rwlock.write().await);
    OwnedRwLockWriteGuard::into_mapped(rwlock.clone().write_owned().await);
    #[expect(unused_must_use)]
    mutex.lock().await;
    #[expect(unused_must_use)]
    rwlock.read().await;
    #[expect(unused_must_use)]
    rwlock.write().await;
    #[expect(unused_must_use)]
    MutexGuard::map(mutex.lock().await, |value| value);
    #[expect(unused_must_use)]
    OwnedMutexGuard::map(mutex.lock_owned().await, |value| value);
}

/// Where each blocking call panics in a task, and with which words.
pub(crate) fn panics() -> Vec<String> {
    thread_local!(static SEEN: RefCell<Option<Vec<String>>> = const { RefCell::new(None) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if SEEN.with_borrow_mut(|seen| seen.as_mut().map(|seen| seen.push(panic.to_string()))).is_none() {
                usual(panic);
            }
        }));
    });

    let (mutex, rwlock) = (Arc::new(Mutex::new(())), RwLock::new(()));
    let (sender, mut receiver) = mpsc::channel(1);
    SEEN.set(Some(Vec::new()));
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let refused = |call: &mut dyn FnMut()| assert!(panic::catch_unwind(AssertUnwindSafe(call)).is_err());
        refused(&mut || drop(mutex.blocking_lock()));
        refused(&mut || drop(mutex.clone().blocking_lock_owned()));
        refused(&mut || drop(rwlock.blocking_read()));
        refused(&mut || drop(rwlock.blocking_write()));
        refused(&mut || _ = sender.blocking_send(()));
        refused(&mut || _ = receiver.blocking_recv());
        refused(&mut || _ = receiver.blocking_recv_many(&mut Vec::new(), 1));
        refused(&mut || _ = oneshot::channel::<()>().1.blocking_recv());
    });
    SEEN.take().unwrap()
}

/// The spans and events from which tokio-console draws its resources.
#[cfg(tokio_unstable)]
pub(crate) fn console() -> Vec<String> {
    use tracing::span::{Attributes, Id};
    use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

    struct Listener(std::sync::mpsc::Sender<String>);

    impl Listener {
        fn hear(&self, target: &str, record: impl FnOnce(&mut dyn tracing::field::Visit)) {
            let mut line = target.to_owned();
            record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| line += &format!(" {field}={value:?}"));
            // Where tokio makes a span for its own inner semaphore or a task is not ours to match.
            if !line.contains("runtime.spawn") && !line.contains("task.id") {
                let _ = self.0.send(line);
            }
        }
    }

    impl<S: tracing::Subscriber> Layer<S> for Listener {
        fn on_new_span(&self, span: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
            self.hear(span.metadata().name(), |fields| span.record(fields));
        }

        fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
            self.hear(event.metadata().target(), |fields| event.record(fields));
        }
    }

    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let (listener, heard) = std::sync::mpsc::channel();
    runtime.block_on(async {
        let _listening = tracing::subscriber::set_default(tracing_subscriber::registry().with(Listener(listener)));
        drop(Mutex::new(()).lock().await);
        drop(RwLock::new(()).read().await);
        drop(RwLock::with_max_readers((), 2).write().await);
        drop(Semaphore::new(3).acquire_many(2).await);
    });
    heard.try_iter().collect()
}
