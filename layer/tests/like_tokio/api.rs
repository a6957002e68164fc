//! The types' traits, and the methods that the random operations do not reach.

use std::cell::Cell;
use std::marker::{PhantomData, PhantomPinned};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use super::spawn;
use super::sync::*;
use crate::probe::{Lacks, Probe};

fn probe_of<T>(_: &T) -> Probe<T> {
    Probe(PhantomData)
}

pub(crate) fn auto_traits() -> Vec<String> {
    let mut seen = Vec::new();
    macro_rules! types {
        ($value:ty; $($kind:ty),+) => {$({
            let probe = Probe::<$kind>(PhantomData);
            seen.push(format!("{} of {}: {:?}", stringify!($kind), stringify!($value), (probe.is_send(), probe.is_sync(), probe.is_unpin())));
        })+};
    }
    macro_rules! futures {
        ($value:ty; $($future:expr),+) => {$({
            let probe = probe_of(&$future);
            seen.push(format!("{} of {}: {:?}", stringify!($future), stringify!($value), (probe.is_send(), probe.is_sync())));
        })+};
    }
    macro_rules! each {
        ($($value:ty),+) => {$({
            type T = Option<$value>;
            types!($value; Mutex<T>, MutexGuard<'_, T>, MappedMutexGuard<'_, T>, OwnedMutexGuard<T>,
                OwnedMappedMutexGuard<T, u8>, OwnedMappedMutexGuard<u8, T>, RwLock<T>, RwLockReadGuard<'_, T>,
                RwLockWriteGuard<'_, T>, RwLockMappedWriteGuard<'_, T>, OwnedRwLockReadGuard<T, u8>,
                OwnedRwLockReadGuard<u8, T>, OwnedRwLockWriteGuard<T>, OwnedRwLockMappedWriteGuard<T, u8>,
                OwnedRwLockMappedWriteGuard<u8, T>, mpsc::Sender<T>, mpsc::WeakSender<T>, mpsc::OwnedPermit<T>,
                mpsc::Receiver<T>, oneshot::Sender<T>, oneshot::Receiver<T>);
            let (mutex, rwlock) = (Arc::new(Mutex::<T>::new(None)), Arc::new(RwLock::<T>::new(None)));
            let (sender, mut receiver) = mpsc::channel::<T>(1);
            futures!($value; mutex.lock(), mutex.clone().lock_owned(), rwlock.read(), rwlock.write(),
                rwlock.clone().read_owned(), rwlock.clone().write_owned(), sender.send(None), sender.reserve(),
                sender.clone().reserve_owned(), receiver.recv());
        })+};
    }
    #[allow(clippy::arc_with_non_send_sync)]
    {
        each!(u8, Cell<u8>, std::sync::MutexGuard<'static, u8>, Rc<u8>, PhantomPinned);
    }
    types!((); Semaphore, SemaphorePermit<'_>, OwnedSemaphorePermit);
    let semaphore = Arc::new(Semaphore::new(1));
    futures!((); semaphore.acquire(), semaphore.clone().acquire_owned());
    seen
}

/// Guards shorten their lifetimes as tokio's do.
fn shorten<'short, 'long: 'short>(
    guards: (MutexGuard<'long, [u8]>, RwLockReadGuard<'long, &'static str>),
) -> (MutexGuard<'short, [u8]>, RwLockReadGuard<'short, &'short str>) {
    guards
}

pub(crate) fn tour() -> Vec<String> {
    static MUTEX: Mutex<u8> = Mutex::const_new(1);
    static RWLOCK: RwLock<&str> = RwLock::const_with_max_readers("text", 2);
    static SEMAPHORE: Semaphore = Semaphore::const_new(2);
    let mut seen = Vec::new();
    macro_rules! see {
        ($($value:expr),+) => {$(seen.push(format!("{:?}", $value));)+};
    }

    let unsized_mutex: Arc<Mutex<[u8]>> = Arc::new(Mutex::new([1, 2]));
    see!(shorten((unsized_mutex.blocking_lock(), RWLOCK.blocking_read())), MUTEX.blocking_lock().to_string());
    see!(OwnedMutexGuard::map(unsized_mutex.blocking_lock_owned(), |bytes| &mut bytes[1]));
    see!(MutexGuard::try_map(MUTEX.blocking_lock(), |_| None::<&mut u8>).map_err(|guard| MutexGuard::mutex(&guard).try_lock().is_err()));
    see!(SEMAPHORE.try_acquire_many(2).map(|_permits| SEMAPHORE.available_permits()));

    // Owned guards of a value that is not `'static`, each of which outlives its last other `Arc`.
    let local = String::from("local");
    let pair = || Arc::new(RwLock::from((local.as_str(), 2)));
    let write = || pair().try_write_owned().unwrap();
    see!(OwnedRwLockWriteGuard::downgrade_map(write(), |pair| &pair.0), OwnedRwLockWriteGuard::into_mapped(write()));
    see!(OwnedRwLockWriteGuard::try_downgrade_map(write(), |_| None::<&u8>).is_err());
    see!(OwnedRwLockMappedWriteGuard::map(OwnedRwLockWriteGuard::map(write(), |pair| pair), |pair| &mut pair.1));
    see!(OwnedRwLockReadGuard::rwlock(&OwnedRwLockReadGuard::map(write().downgrade(), |pair| pair.0)));
    drop(write());
    drop(pair().write_owned());
    see!(catch_unwind(AssertUnwindSafe(|| OwnedRwLockWriteGuard::map(write(), |_| -> &mut u8 { std::panic::resume_unwind(Box::new(())) }))).is_err());
    let mut plain = RwLock::<u8>::default();
    *plain.get_mut() += 1;
    *RwLockWriteGuard::map(plain.blocking_write(), |value| value) += 1;
    see!(plain.into_inner());

    let (sender, mut receiver) = mpsc::channel(1);
    let weak = sender.downgrade();
    let producer = std::thread::spawn(move || (0..50).map(|message| sender.blocking_send(message)).collect::<Result<Vec<()>, _>>());
    let mut messages = Vec::from_iter(receiver.blocking_recv());
    while receiver.blocking_recv_many(&mut messages, 3) > 0 {}
    see!(messages, producer.join().unwrap().is_ok(), weak.upgrade().is_none(), receiver.sender_weak_count(), receiver.is_closed());
    let (reply, replied) = oneshot::channel();
    std::thread::spawn(move || reply.send(7)).join().unwrap().unwrap();
    see!(replied.blocking_recv());

    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        see!(catch_unwind(AssertUnwindSafe(|| drop(MUTEX.blocking_lock()))).is_err(), MUTEX.try_lock());
        let task = spawn(std::future::pending::<()>());
        task.abort_handle().abort();
        see!(task.is_finished(), task.await.unwrap_err().is_cancelled());
        let (reply, mut replied) = oneshot::channel::<u8>();
        see!(replied.try_recv(), replied.is_empty());
        replied.close();
        see!(reply.send(1), (&mut replied).await, replied.is_terminated());
        let (_, _, _): (Notify, watch::Sender<u8>, OnceCell<u8>) = Default::default();
    });
    seen
}
