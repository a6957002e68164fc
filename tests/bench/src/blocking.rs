//! The same source, compiled against each library's blocking locks and against ours.

macro_rules! side {
    ($side:ident, $($library:ident)::+, $($unwrap:tt)*) => {
        pub mod $side {
            use std::hint::black_box;
            use std::time::Duration;

            use $($library)::+::{Mutex, RwLock};

            use crate::host::{Host, time, time_in_task};

            pub fn mutex(host: Host, operations: u64) -> Duration {
                time_in_task!(host, operations, let lock = Mutex::new(0u64) => *black_box(&lock).lock()$($unwrap)* += 1)
            }

            /// On a plain thread, in no span.
            pub fn mutex_on_thread(host: Host, operations: u64) -> Duration {
                host.install();
                let lock = Mutex::new(0u64);
                time(operations, || *black_box(&lock).lock()$($unwrap)* += 1)
            }

            pub fn write(host: Host, operations: u64) -> Duration {
                time_in_task!(host, operations, let lock = RwLock::new(0u64) => *black_box(&lock).write()$($unwrap)* += 1)
            }

            pub fn read(host: Host, operations: u64) -> Duration {
                time_in_task!(host, operations, let lock = RwLock::new(0u64) => black_box(*black_box(&lock).read()$($unwrap)*))
            }
        }
    };
}

side!(our_std, waitchain::blocking, .expect("nothing panics"));
side!(their_std, std::sync, .expect("nothing panics"));
side!(our_parking_lot, waitchain::parking_lot,);
side!(their_parking_lot, parking_lot,);
