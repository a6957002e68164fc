//! Over the usual subscribers, the host's logs, spans and `traceparent` are the same with and
//! without the Layer. Each runs in a process of its own, as its global subscriber.

use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{collections::HashMap, env, io};

use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::{SpanId, TraceId, TracerProvider};
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{IdGenerator, SdkTracerProvider, SpanData, SpanExporter};
use tracing::field::Empty;
use tracing::level_filters::LevelFilter;
use tracing::{Instrument, Span, Subscriber, debug, debug_span, info, info_span, trace, warn};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{EnvFilter, Layer, fmt, prelude::*, registry, reload};
use waitchain::Chain;
use waitchain::sync::Mutex;

const SET_UP: &str = "WAITCHAIN_TEST_SET_UP";
const VARIANT: &str = "WAITCHAIN_TEST_VARIANT";
const HOLDER: &str = "holder: ";

/// Widens the filter that can be reloaded, if there is one.
type Reload = Option<Box<dyn FnOnce()>>;

struct SetUp {
    name: &'static str,
    /// How the holder of a lock in the request's span is named; `None` for its call site.
    holder: Option<&'static str>,
    install: fn(with_layer: bool) -> Reload,
}

/// A set-up from the subscriber without the Layer, and with it.
macro_rules! set_up {
    ($name:literal, $holder:expr, $without:expr, $with:expr) => {
        SetUp {
            name: $name,
            holder: $holder,
            install: |with_layer| {
                if with_layer {
                    $with.init()
                } else {
                    $without.init()
                }
                None
            },
        }
    };
}

/// The Layer before, between and after the host's layers.
macro_rules! in_each_order {
    ($name:literal, $holder:expr, $only:expr) => {
        vec![
            set_up!($name, $holder, registry().with($only), registry().with($only).with(waits())),
            set_up!($name, $holder, registry().with($only), registry().with(waits()).with($only)),
        ]
    };
    ($name:literal, $holder:expr, $a:expr, $b:expr) => {{
        macro_rules! host {
            () => {
                registry().with($a).with($b)
            };
        }
        vec![
            set_up!($name, $holder, host!(), host!().with(waits())),
            set_up!($name, $holder, host!(), registry().with($a).with(waits()).with($b)),
            set_up!($name, $holder, host!(), registry().with(waits()).with($a).with($b)),
        ]
    }};
}

/// A finished `fmt` subscriber.
macro_rules! finished {
    ($name:literal, $holder:expr, $builder:expr) => {
        vec![set_up!($name, $holder, $builder.finish(), $builder.finish().with(waits()))]
    };
}

fn set_ups() -> Vec<SetUp> {
    const NAMED: Option<&str> = Some("POST /checkout");
    const DEBUG: LevelFilter = LevelFilter::DEBUG;
    fn env(directives: &str) -> EnvFilter {
        EnvFilter::new(directives)
    }
    fn app() -> Targets {
        Targets::new().with_target("app", LevelFilter::INFO)
    }
    macro_rules! to_stderr {
        () => {
            fmt().without_time().with_writer(io::stderr)
        };
    }
    [
        // With every default, its type's name has no parameters. Its logs go to stdout, timed.
        finished!("fmt", NAMED, fmt()),
        finished!("fmt to stderr", NAMED, to_stderr!()),
        finished!("fmt at DEBUG", NAMED, to_stderr!().with_max_level(DEBUG)),
        finished!("fmt with EnvFilter", NAMED, to_stderr!().with_env_filter("warn,app=debug")),
        finished!("compact fmt at WARN", None, to_stderr!().compact().with_env_filter("warn")),
        vec![set_up!(
            "fmt and traces",
            NAMED,
            to_stderr!().finish().with(traces()),
            to_stderr!().finish().with(traces()).with(Some(waits().boxed()))
        )],
        in_each_order!("unfiltered logs", NAMED, logs()),
        in_each_order!("a global filter", NAMED, env("warn,app=debug"), logs()),
        in_each_order!("a global filter at WARN", None, logs(), LevelFilter::WARN),
        in_each_order!("logs at DEBUG", NAMED, logs().with_filter(DEBUG)),
        in_each_order!("logs at WARN", NAMED, logs().with_filter(env("warn"))),
        in_each_order!("the app's logs", NAMED, logs().with_filter(env("warn,app=info"))),
        in_each_order!("logs by span", NAMED, logs().with_filter(env("warn,[request]=debug"))),
        in_each_order!("unfiltered traces", NAMED, traces()),
        in_each_order!("the app's traces", NAMED, traces().with_filter(app())),
        in_each_order!(
            "traces by a function",
            NAMED,
            traces().with_filter(filter_fn(|callsite| callsite.target() == "app"))
        ),
        in_each_order!("traces under a global filter", NAMED, env("app=info"), traces()),
        in_each_order!("traces and all logs", NAMED, traces().with_filter(app()), logs()),
        in_each_order!(
            "traces and logs, both filtered",
            NAMED,
            logs().with_filter(env("warn")),
            traces().with_filter(app())
        ),
        vec![
            set_up!(
                "and_then, ours last",
                NAMED,
                registry().with(logs().with_filter(DEBUG)),
                registry().with(logs().with_filter(DEBUG).and_then(waits()))
            ),
            set_up!(
                "and_then, ours first",
                NAMED,
                registry().with(logs().with_filter(DEBUG)),
                registry().with(waits().and_then(logs().with_filter(DEBUG)))
            ),
            set_up!(
                "and_then, unfiltered",
                NAMED,
                registry().with(logs().and_then(traces())),
                registry().with(logs().and_then(traces()).and_then(waits().boxed()))
            ),
            set_up!(
                "a list",
                NAMED,
                registry().with(vec![traces().with_filter(app()).boxed()]),
                registry().with(vec![traces().with_filter(app()).boxed(), waits().boxed()])
            ),
            SetUp {
                name: "a global filter that is reloaded",
                holder: NAMED,
                install: |with_layer| {
                    let (filter, handle) = reload::Layer::new(env("app=info"));
                    let host = registry().with(filter).with(logs()).with(traces());
                    if with_layer {
                        host.with(waits()).init()
                    } else {
                        host.init()
                    }
                    Some(Box::new(move || handle.reload(env("debug")).unwrap()))
                },
            },
            SetUp {
                name: "a layer's filter that is reloaded",
                holder: NAMED,
                install: |with_layer| {
                    let (filter, handle) = reload::Layer::new(env("app=info"));
                    let host = registry().with(traces().with_filter(filter));
                    if with_layer {
                        host.with(waits()).init()
                    } else {
                        host.init()
                    }
                    Some(Box::new(move || handle.reload(env("debug")).unwrap()))
                },
            },
        ],
    ]
    .into_iter()
    .flatten()
    .collect()
}

fn logs<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
    fmt::layer().without_time().with_ansi(false).with_writer(io::stderr)
}

fn traces<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
    let provider = SdkTracerProvider::builder().with_id_generator(Counting::default());
    let tracer = provider.with_simple_exporter(Printing).build().tracer("host");
    tracing_opentelemetry::layer().with_tracer(tracer).with_tracked_inactivity(false)
}

fn waits<S>() -> waitchain::Layer<S> {
    let print = |chain: &Chain| println!("{HOLDER}{}", chain.hops[0].holder.operation());
    let mut builder = waitchain::Builder::new().min_wait(Duration::ZERO).sink(print);
    if env::var(VARIANT).unwrap() == "with ids" {
        builder = builder.span_context(waitchain_otlp::span_context);
    }
    builder.build().unwrap().0
}

#[derive(Debug, Default)]
struct Counting(AtomicU64);

impl IdGenerator for Counting {
    fn new_trace_id(&self) -> TraceId {
        u128::from(self.0.fetch_add(1, Relaxed) + 1).into()
    }

    fn new_span_id(&self) -> SpanId {
        (self.0.fetch_add(1, Relaxed) + 1).into()
    }
}

#[derive(Debug)]
struct Printing;

impl SpanExporter for Printing {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        for SpanData { name, span_context, parent_span_id, attributes, events, .. } in batch {
            let (trace, id) = (span_context.trace_id(), span_context.span_id());
            let events: Vec<_> = events.iter().map(|event| &event.name).collect();
            eprintln!("span {name} {trace} {id} under {parent_span_id} {attributes:?} {events:?}");
        }
        Ok(())
    }
}

fn inject() {
    let mut headers = HashMap::new();
    TraceContextPropagator::new().inject_context(&Span::current().context(), &mut headers);
    eprintln!("traceparent {:?}", headers.get("traceparent"));
}

async fn background() {
    inject();
    info_span!(target: "app", "audit").in_scope(|| warn!(target: "app", "in a task"));
}

/// What a library does for a request, in spans of its own.
async fn library() {
    inject();
    Span::current().record("status", 200);
    trace!(target: "library", "at TRACE");
    debug!(target: "library", "at DEBUG");
    warn!(target: "library", "at WARN");
    tokio::spawn(background().in_current_span()).await.unwrap();
    let connection = info_span!(target: "library", "connection", waitchain.hold = "pool");
    async { tokio::spawn(background().in_current_span()).await }
        .instrument(connection)
        .await
        .unwrap();
}

async fn request(started_earlier: &Span) {
    debug!(target: "app", "at DEBUG");
    info!(target: "app", "at INFO");
    library().instrument(info_span!(target: "library", "retry")).await;
    library().instrument(debug_span!(target: "library", "detail")).await;
    library().instrument(started_earlier.clone()).await;
    tokio::spawn(background().instrument(info_span!(target: "library", "task"))).await.unwrap();
}

/// A task that outlives its request, in a span that may or may not have been made.
async fn outliving_task() {
    let (task, kept) = info_span!(target: "app", "request").in_scope(|| {
        let span = || info_span!(target: "library", "task");
        (tokio::spawn(background().instrument(span().or_current())), span())
    });
    task.await.unwrap();
    eprintln!("the request is over");
    drop(kept);
}

async fn serve() {
    let client = info_span!(target: "library", "client");
    let span = info_span!(target: "app", "request", status = Empty);
    request(&client).instrument(span).await;
    library().instrument(client).await;
    if env::var_os("OUTLIVING").is_some() {
        outliving_task().await;
    }
}

async fn contend() {
    let cart = Mutex::new(());
    let hold = async {
        let _held = cart.lock().await;
        tokio::task::yield_now().await;
    };
    let request = info_span!(target: "app", "request", otel.name = "POST /checkout");
    tokio::join!(biased; hold.instrument(request), async { drop(cart.lock().await) });
}

#[tokio::main(flavor = "current_thread")]
async fn host(set_up: &SetUp) {
    let reload = (set_up.install)(env::var(VARIANT).unwrap() != "without");
    serve().await;
    if let Some(reload) = reload {
        reload();
        serve().await;
    }
    eprintln!("served");
    contend().await;
    assert!(waitchain::Handle::current().is_none_or(|handle| handle.flush(Duration::MAX)));
}

/// What the host wrote while it served, and the holders that the Layer named.
fn run(index: usize, variant: &str, is_outliving: bool) -> (String, Vec<String>) {
    let output = Command::new(env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env_clear()
        .envs([(SET_UP, &*index.to_string()), (VARIANT, variant), ("NO_COLOR", "1")])
        .envs(is_outliving.then_some(("OUTLIVING", "1")))
        .output()
        .unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "set-up {index} {variant}: {stderr}");
    let untimed = stdout.lines().filter_map(|line| Some(line.split_once("Z ")?.1));
    let written = stderr.split_once("served").unwrap().0.lines().chain(untimed);
    let holders = stdout.lines().filter_map(|line| Some(line.split_once(HOLDER)?.1.to_owned()));
    (written.map(|line| format!("{line}\n")).collect(), holders.collect())
}

#[test]
fn the_host_writes_the_same_with_and_without_the_layer() {
    let set_ups = set_ups();
    if let Ok(index) = env::var(SET_UP) {
        return host(&set_ups[index.parse::<usize>().unwrap()]);
    }
    for (index, SetUp { name, holder, .. }) in set_ups.iter().enumerate() {
        // Only where its spans are known to be exported does the Layer give up making its own.
        let is_exported = run(index, "without", false).0.contains("traceparent Some");
        for (variant, is_outliving) in [("with", false), ("with ids", is_exported)] {
            let (without, _) = run(index, "without", is_outliving);
            let (with, holders) = run(index, variant, is_outliving);
            assert!(without.contains("in a task"), "{name}: {without}");
            let difference = without.lines().zip(with.lines()).find(|(a, b)| a != b);
            assert_eq!(difference, None, "{name}, set-up {index} {variant}");
            assert_eq!(with.len(), without.len(), "{name}, set-up {index} {variant}");
            let is_named = |named: &String| named.starts_with(holder.unwrap_or(file!()));
            assert!(holders.iter().any(is_named), "{name}, set-up {index}: {holders:?}");
        }
    }
}
