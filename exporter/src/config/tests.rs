use super::*;

const OTLP: &str = "OTEL_EXPORTER_OTLP_";

/// A name that starts with `_` is short for one that starts with `OTEL_EXPORTER_OTLP_`.
fn resolve(choices: &Choices, variables: &[(&str, &str)]) -> Result<Config, String> {
    let variables = variables.iter().map(|&(name, value)| (in_full(name).into(), value.into()));
    Config::resolve(choices, &Variables(variables.collect())).map_err(|error| error.to_string())
}

fn in_full(name: &str) -> String {
    name.strip_prefix('_').map_or_else(|| name.to_owned(), |rest| format!("{OTLP}{rest}"))
}

fn config(variables: &[(&str, &str)]) -> Config {
    resolve(&Choices::default(), variables).unwrap()
}

fn error(variables: &[(&str, &str)]) -> String {
    resolve(&Choices::default(), variables).err().expect("an error")
}

fn urls(config: Config) -> [String; 2] {
    [config.traces, config.metrics].map(|to| to.unwrap().url.to_string())
}

#[test]
fn the_defaults_hold_for_unset_and_empty_variables() {
    let config = config(&[("_ENDPOINT", ""), ("_PROTOCOL", " "), ("_TRACES_TIMEOUT", "")]);
    let traces = config.traces.as_ref().unwrap();
    assert_eq!((traces.protocol, traces.gzip), (Protocol::HttpProtobuf, false));
    assert_eq!(traces.timeout, Duration::from_secs(10));
    assert_eq!(config.metric_interval, Duration::from_secs(10));
    assert_eq!(config.shutdown_timeout, Duration::from_secs(5));
    assert_eq!((config.delta, config.queue_capacity), (false, 2048));
    assert_eq!(
        urls(config),
        ["http://localhost:4318/v1/traces", "http://localhost:4318/v1/metrics"]
    );
}

#[test]
fn a_path_is_added_to_the_shared_endpoint_but_not_to_a_signals_own() {
    let config = config(&[
        ("_ENDPOINT", "http://a.invalid/otlp/?tenant=1"),
        ("_METRICS_ENDPOINT", "http://[::1]:9"),
    ]);
    assert_eq!(urls(config), ["http://a.invalid/otlp/v1/traces?tenant=1", "http://[::1]:9/"]);
}

#[test]
#[cfg(all(feature = "grpc", feature = "tls"))]
fn grpc_has_its_own_port_and_needs_no_scheme() {
    let origin = |variables: &[(&str, &str)]| {
        let [traces, _] = urls(config(&[&[("_PROTOCOL", "GRPC")], variables].concat()));
        traces.replace("/opentelemetry.proto.collector.trace.v1.TraceService/Export", "")
    };
    assert_eq!(origin(&[]), "http://localhost:4317");
    assert_eq!(origin(&[("_ENDPOINT", "a.invalid:1")]), "https://a.invalid:1");
    assert_eq!(
        origin(&[("_ENDPOINT", "a.invalid:1"), ("_INSECURE", "true")]),
        "http://a.invalid:1"
    );
}

#[test]
fn the_builder_wins_even_over_a_bad_variable() {
    let choices = Choices {
        endpoint: Some("http://code.invalid".into()),
        protocol: Some(Protocol::HttpProtobuf),
        headers: vec![("B".into(), "code".into())],
        gzip: Some(false),
        traces: Some(true),
        shutdown_timeout: Some(Duration::MAX),
        ..Choices::default()
    };
    let variables = [
        ("_TRACES_ENDPOINT", "nonsense"),
        ("_PROTOCOL", "http/json"),
        ("_HEADERS", "a = x%20y%2Cz=, b=variable,"),
        ("_COMPRESSION", "gzip"),
        ("OTEL_SDK_DISABLED", "TRUE"),
    ];
    let config = resolve(&choices, &variables).unwrap();
    assert!(config.metrics.is_none());
    assert!(std::time::Instant::now().checked_add(config.shutdown_timeout).is_some());
    let traces = config.traces.unwrap();
    assert_eq!(traces.url, "http://code.invalid/v1/traces");
    assert_eq!(traces.headers["a"], "x y,z=");
    assert_eq!(traces.headers["b"], "code");
    assert!(!traces.gzip);
}

#[test]
fn each_signal_can_be_turned_off() {
    let config =
        config(&[("OTEL_TRACES_EXPORTER", "none"), ("OTEL_METRICS_EXPORTER", "console, otlp")]);
    assert_eq!((config.traces.is_some(), config.metrics.is_some()), (false, true));
}

#[test]
fn an_error_names_the_variable_the_value_and_what_is_accepted() {
    let cases = [
        ("_ENDPOINT", "collector:4318", "an http or https URL"),
        ("_ENDPOINT", "ftp://a.invalid", "an http or https URL"),
        ("_TRACES_ENDPOINT", "http://a.invalid:99999", "an http or https URL"),
        ("_METRICS_ENDPOINT", "http://:4318", "an http or https URL"),
        ("_PROTOCOL", "http/json", "http/protobuf"),
        ("_COMPRESSION", "zstd", "gzip or none"),
        ("_TIMEOUT", "10s", "a whole number of milliseconds"),
        ("_CLIENT_KEY", "key.pem", "OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and"),
        ("_METRICS_TEMPORALITY_PREFERENCE", "often", "cumulative, delta or lowmemory"),
        ("OTEL_METRIC_EXPORT_INTERVAL", "0", "a whole number of milliseconds above zero"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "0", "a whole number from 1"),
        ("OTEL_SDK_DISABLED", "yes", "true or false"),
        ("OTEL_TRACES_EXPORTER", "zipkin", "none, or a list that has otlp"),
        ("OTEL_RESOURCE_ATTRIBUTES", "a=1,b", "key=value pairs"),
        ("WAITCHAIN_SHUTDOWN_TIMEOUT", "5", "a duration with its unit"),
    ];
    for (name, value, accepted) in cases {
        let error = error(&[(name, value)]);
        let start = format!("{} is {value:?}; expected {accepted}", in_full(name));
        assert!(error.starts_with(&start), "{error}");
    }
}

#[test]
fn no_error_shows_a_secret() {
    let cases = [
        ("_HEADERS", "a=1,authorization: Bearer hunter2"),
        ("_HEADERS", "authorization: Basic hunter2=="),
        ("_TRACES_HEADERS", "authorization=hunter2%0A"),
        ("_ENDPOINT", "http://user:hunter2@a.invalid"),
        ("_ENDPOINT", "a.invalid/?key=hunter2"),
    ];
    for (name, value) in cases {
        let error = error(&[(name, value)]);
        assert!(error.starts_with(&in_full(name)) && !error.contains("hunter2"), "{error}");
    }
    let builder = crate::Builder::new().header("authorization", "hunter2");
    assert!(!format!("{builder:?}").contains("hunter2"));
}

#[test]
fn the_resource_is_bounded() {
    let huge = format!("a={}", "x".repeat(RESOURCE_BYTES));
    assert!(error(&[("OTEL_RESOURCE_ATTRIBUTES", &huge)]).ends_with("expected at most 65536"));
}
