use super::*;
use crate::warnings::Warnings;

const OTLP: &str = "OTEL_EXPORTER_OTLP_";

/// The config and its warnings. A name that starts with `_` is short for one that starts with
/// `OTEL_EXPORTER_OTLP_`.
fn resolve(choices: &Choices, variables: &[(&str, &str)]) -> Result<(Config, Vec<String>), String> {
    let values = variables.iter().map(|&(name, value)| (in_full(name).into(), value.into()));
    let warnings = Warnings::default();
    let config =
        Config::resolve(choices, &Variables { values: values.collect(), warnings: &warnings });
    Ok((config.map_err(|error| error.to_string())?, warnings.into_lines()))
}

fn in_full(name: &str) -> String {
    name.strip_prefix('_').map_or_else(|| name.to_owned(), |rest| format!("{OTLP}{rest}"))
}

fn config(variables: &[(&str, &str)]) -> Config {
    let (config, warnings) = resolve(&Choices::default(), variables).unwrap();
    assert_eq!(warnings, [""; 0]);
    config
}

#[track_caller]
fn with_one_warning(variables: &[(&str, &str)]) -> (Config, String) {
    let (config, warnings) = resolve(&Choices::default(), variables).unwrap();
    let [warning] = warnings.try_into().unwrap();
    (config, warning)
}

fn urls(config: Config) -> [String; 2] {
    [config.traces, config.metrics].map(|to| to.unwrap().url.value.to_string())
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
    assert_eq!(origin(&[("_ENDPOINT", "http://a.invalid/v1/traces?b")]), "http://a.invalid");

    let variables = [("_ENDPOINT", "a.invalid:4317"), ("_INSECURE", "yes")];
    let (config, warning) = with_one_warning(&variables);
    assert!(urls(config)[0].starts_with("https://") && warning.ends_with("it counts as false"));
}

#[test]
#[cfg(feature = "grpc")]
fn port_4317_means_grpc_unless_something_says_otherwise() {
    let is_grpc = |variables: &[(&str, &str)]| {
        let (config, _) = resolve(&Choices::default(), variables).unwrap();
        config.traces.unwrap().protocol == Protocol::Grpc
    };
    let at_4317 = ("_ENDPOINT", "http://a.invalid:4317");
    assert!(is_grpc(&[at_4317]));
    assert!(is_grpc(&[at_4317, ("_PROTOCOL", "thrift")]));
    assert!(is_grpc(&[("_TRACES_ENDPOINT", "http://[::1]:4317/")]));
    assert!(!is_grpc(&[at_4317, ("_PROTOCOL", "http/protobuf")]));
    assert!(!is_grpc(&[at_4317, ("_PROTOCOL", "http/json")]));
    assert!(!is_grpc(&[("_TRACES_ENDPOINT", "http://a.invalid:4317/v1/traces")]));
    assert!(!is_grpc(&[("_ENDPOINT", "http://a.invalid:14317")]));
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
    let (config, warnings) = resolve(&choices, &variables).unwrap();
    assert!(warnings.is_empty());
    assert!(config.metrics.is_none());
    assert!(std::time::Instant::now().checked_add(config.shutdown_timeout).is_some());
    let traces = config.traces.unwrap();
    assert_eq!(traces.url.value, "http://code.invalid/v1/traces");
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
fn a_bad_value_that_only_tunes_the_export_is_named_and_ignored() {
    let cases = [
        ("_PROTOCOL", "http/json", "http/protobuf or grpc; http/protobuf is used"),
        ("_PROTOCOL", "thrift", "http/protobuf or grpc; it is ignored"),
        ("_COMPRESSION", "zstd", "gzip or none; it is ignored"),
        ("_TIMEOUT", "10s", "a whole number of milliseconds; it is ignored"),
        ("_METRICS_TEMPORALITY_PREFERENCE", "often", "cumulative, delta or lowmemory"),
        ("OTEL_METRIC_EXPORT_INTERVAL", "0", "a whole number of milliseconds above zero"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "-1", "a whole number from 1"),
        ("OTEL_SDK_DISABLED", "1", "true or false; it counts as false"),
    ];
    for (name, value, accepted) in cases {
        let (with_it, warning) = with_one_warning(&[(name, value)]);
        let start = format!("{} is {value:?}; expected {accepted}", in_full(name));
        assert!(warning.starts_with(&start), "{warning}");
        assert_eq!(urls(with_it), urls(config(&[])));
    }
    let (config, _) = with_one_warning(&[("_TRACES_TIMEOUT", "1s"), ("_TIMEOUT", "70")]);
    assert_eq!(config.traces.unwrap().timeout, Duration::from_millis(70));
}

#[test]
fn a_bad_value_that_says_where_to_send_turns_its_signal_off() {
    const BOTH: &str = "no chains are exported, and no metrics are exported";
    let cases = [
        ("_ENDPOINT", "collector:4318", BOTH),
        ("_ENDPOINT", "ftp://a.invalid", BOTH),
        ("_ENDPOINT", "http://a.invalid/\u{fffd}", BOTH),
        ("_CLIENT_KEY", "key.pem", BOTH),
        ("_TRACES_ENDPOINT", "http://a.invalid:99999", TRACES.turned_off),
        ("_METRICS_ENDPOINT", "http://:4318", METRICS.turned_off),
        ("OTEL_TRACES_EXPORTER", "console", TRACES.turned_off),
        ("OTEL_METRICS_EXPORTER", "prometheus", METRICS.turned_off),
    ];
    for (name, value, effect) in cases {
        // A good endpoint for all signals is no stand-in for a signal's own.
        let (config, warning) =
            with_one_warning(&[("_ENDPOINT", "http://b.invalid"), (name, value)]);
        assert!(warning.starts_with(&in_full(name)) && warning.ends_with(effect), "{warning}");
        assert_eq!(config.traces.is_none(), effect.contains("chains"), "{warning}");
        assert_eq!(config.metrics.is_none(), effect.contains("metrics"), "{warning}");
    }
}

#[test]
fn a_bad_entry_is_left_out_of_its_list() {
    let (config, warning) = with_one_warning(&[("OTEL_RESOURCE_ATTRIBUTES", "a=1,b,=2,c=3")]);
    assert_eq!(config.resource, [("a".into(), "1".into()), ("c".into(), "3".into())]);
    assert!(warning.starts_with("OTEL_RESOURCE_ATTRIBUTES: entry 2, 3 is not valid"), "{warning}");

    let (config, _) = with_one_warning(&[("_HEADERS", "a,b=2,c d=3")]);
    let headers = config.traces.unwrap().headers;
    assert!(headers.len() == 1 && headers["b"] == "2");
}

#[test]
fn methods_and_our_own_variables_are_strict() {
    let error = |choices| resolve(&choices, &[]).err().unwrap();
    let none = Choices::default;
    let errors = [
        ("endpoint is", error(Choices { endpoint: Some("collector:4318".into()), ..none() })),
        ("timeout is", error(Choices { timeout: Some(Duration::ZERO), ..none() })),
        ("queue_capacity is", error(Choices { queue_capacity: Some(0), ..none() })),
        ("header: entry 1", error(Choices { headers: vec![("a b".into(), "c".into())], ..none() })),
        (
            r#"WAITCHAIN_SHUTDOWN_TIMEOUT is "5"; expected a duration with its unit"#,
            resolve(&none(), &[("WAITCHAIN_SHUTDOWN_TIMEOUT", "5")]).err().unwrap(),
        ),
    ];
    for (start, error) in errors {
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn no_warning_shows_a_secret() {
    let cases = [
        ("_HEADERS", "a=1,authorization: Bearer hunter2"),
        ("_HEADERS", "authorization: Basic hunter2=="),
        ("_TRACES_HEADERS", "authorization=hunter2%0A"),
        ("_ENDPOINT", "http://user:hunter2@a.invalid"),
        ("_ENDPOINT", "a.invalid/?key=hunter2"),
        ("_CLIENT_KEY", "-----BEGIN PRIVATE KEY-----hunter2"),
    ];
    for (name, value) in cases {
        let (_, warning) = with_one_warning(&[(name, value)]);
        assert!(warning.starts_with(&in_full(name)) && !warning.contains("hunter2"), "{warning}");
    }
    let builder = crate::Builder::new().header("authorization", "hunter2");
    assert!(!format!("{builder:?}").contains("hunter2"));
}

#[test]
fn the_resource_is_bounded() {
    let huge = "x".repeat(RESOURCE_BYTES);
    let (config, warning) = with_one_warning(&[("OTEL_RESOURCE_ATTRIBUTES", &format!("a={huge}"))]);
    assert!(config.resource.is_empty() && warning.ends_with("at most 65536; it is ignored"));
    let choices = Choices { resource: vec![("a".into(), huge)], ..Choices::default() };
    assert!(resolve(&choices, &[]).err().unwrap().ends_with("expected at most 65536"));
}
