//! The guide's stand-ins for tokio-stream's and tokio-util's types keep their waits tracked.

mod polled;

use std::future::poll_fn;
use std::sync::{Arc, mpsc as reports};
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, info_span};
use tracing_subscriber::prelude::*;
use waitchain::Chain;
use waitchain::sync::{Semaphore, mpsc};

use polled::{PollSemaphore, PollSender};

const SLOW: Duration = Duration::from_secs(1);

/// Runs the two as tasks, and gives the resource, the waiter and the culprit of the first report.
async fn first_report(
    export: impl Future<Output = ()> + Send + 'static,
    upload: impl Future<Output = ()> + Send + 'static,
) -> [String; 3] {
    let (start, (sender, chains)) = (Instant::now(), reports::channel());
    let layer = waitchain::Builder::new().simulated(SystemTime::now(), move || start.elapsed());
    let (layer, guard) =
        layer.sink(move |chain: &Chain| sender.send(chain.clone()).unwrap()).build().unwrap();
    let _default = tracing::subscriber::set_default(tracing_subscriber::registry().with(layer));
    let export = tokio::spawn(export.instrument(info_span!("export")));
    tokio::spawn(upload.instrument(info_span!("upload"))).await.unwrap();
    export.await.unwrap();
    guard.handle().step();

    let chain = chains.try_recv().unwrap();
    let culprit = chain.culprit().unwrap().holder.operation().into();
    [chain.resource.clone(), chain.waiter.operation().into(), culprit]
}

#[test]
fn the_guide_shows_this_very_code() {
    let code = include_str!("polled.rs").replace("pub(crate) ", "pub ");
    assert!(include_str!("../../../docs/guide.md").contains(&code));
}

#[tokio::test(start_paused = true)]
async fn a_wait_in_poll_acquire_names_the_permits_holder() {
    let slots = Arc::new(Semaphore::new(1).named("slots"));
    let use_a_slot = async |mut slots: PollSemaphore| {
        let _permit = poll_fn(|cx| slots.poll_acquire(cx)).await.unwrap();
        sleep(SLOW).await;
    };
    let [export, upload] = [(); 2].map(|()| use_a_slot(PollSemaphore(slots.clone(), None)));
    assert_eq!(first_report(export, upload).await, ["slots", "upload", "export"]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_in_poll_reserve_names_the_reader_of_the_stream() {
    let (jobs, queue) = mpsc::channel(1);
    let mut jobs = PollSender(jobs.named("jobs"), None);
    let export = queue.for_each(|()| sleep(SLOW));
    let upload = async move {
        for _ in 0..3 {
            poll_fn(|cx| jobs.poll_reserve(cx)).await.unwrap().send(());
        }
    };
    assert_eq!(first_report(export, upload).await, ["jobs", "upload", "export"]);
}
