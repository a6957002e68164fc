//! Where one signal goes, and how.

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use super::choices::{Choices, Protocol};
use super::variables::{Given, Variables, above_zero, choose};
use crate::error::Error;

const HAS_TLS: bool = cfg!(feature = "tls");

pub(super) struct Signal {
    /// As it is written in variables' names.
    name: &'static str,
    http_path: &'static str,
    grpc_path: &'static str,
}

pub(super) const TRACES: Signal = Signal {
    name: "TRACES",
    http_path: "/v1/traces",
    grpc_path: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
};

pub(super) const METRICS: Signal = Signal {
    name: "METRICS",
    http_path: "/v1/metrics",
    grpc_path: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};

/// Not `Debug`, as it holds secrets.
pub(crate) struct Destination {
    pub(crate) url: Uri,
    pub(crate) protocol: Protocol,
    pub(crate) headers: HeaderMap,
    pub(crate) gzip: bool,
    pub(crate) timeout: Duration,
    #[cfg_attr(not(feature = "tls"), expect(dead_code))]
    pub(crate) tls: TlsFiles,
}

#[cfg_attr(not(feature = "tls"), expect(dead_code))]
pub(crate) struct TlsFiles {
    pub(crate) authorities: Option<Given<PathBuf>>,
    /// A certificate and its key.
    pub(crate) identity: Option<(Given<PathBuf>, Given<PathBuf>)>,
}

struct Sources<'a> {
    signal: &'a Signal,
    choices: &'a Choices,
    variables: &'a Variables,
}

impl Destination {
    /// `None` if the signal is turned off, in which case its settings are not read.
    pub(super) fn resolve(
        signal: &Signal,
        export: Option<bool>,
        choices: &Choices,
        variables: &Variables,
    ) -> Result<Option<Self>, Error> {
        let sources = Sources { signal, choices, variables };
        if !export.map_or_else(|| sources.is_exported(), Ok)? {
            return Ok(None);
        }
        let protocol =
            choose(choices.protocol, || sources.get("PROTOCOL"), protocol, Protocol::HttpProtobuf)?;
        Ok(Some(Self {
            url: sources.url(protocol != Protocol::HttpProtobuf)?,
            protocol,
            headers: sources.headers()?,
            gzip: choose(choices.gzip, || sources.get("COMPRESSION"), is_gzip, false)?,
            timeout: choose(
                choices.timeout.map(|time| above_zero("timeout", time)).transpose()?,
                || sources.get("TIMEOUT"),
                Given::timeout,
                Duration::from_secs(10),
            )?,
            tls: sources.tls_files()?,
        }))
    }
}

impl Sources<'_> {
    /// The signal's own variable, or else the one for all signals.
    fn get(&self, option: &str) -> Result<Option<Given<String>>, Error> {
        match self.variables.get(&format!("OTEL_EXPORTER_OTLP_{}_{option}", self.signal.name))? {
            None => self.variables.get(&format!("OTEL_EXPORTER_OTLP_{option}")),
            own => Ok(own),
        }
    }

    fn is_exported(&self) -> Result<bool, Error> {
        if choose(None, || self.variables.get("OTEL_SDK_DISABLED"), Given::flag, false)? {
            return Ok(false);
        }
        let has_otlp = |list: &str| match list {
            "none" => Some(false),
            _ => list.split(',').any(|exporter| exporter.trim() == "otlp").then_some(true),
        };
        choose(
            None,
            || self.variables.get(&format!("OTEL_{}_EXPORTER", self.signal.name)),
            |given| given.parse("none, or a list that has otlp", has_otlp),
            true,
        )
    }

    fn url(&self, is_grpc: bool) -> Result<Uri, Error> {
        let default = if is_grpc { "http://localhost:4317" } else { "http://localhost:4318" };
        let given = choose(
            self.choices.endpoint.as_ref().map(|url| Given::new("endpoint", url.trim().to_owned())),
            || self.get("ENDPOINT"),
            |given| Ok(given.clone()),
            Given::new("endpoint", default.to_owned()),
        )?;
        let mut text = given.value.clone();
        if is_grpc && !text.contains("://") {
            let is_insecure = choose(None, || self.get("INSECURE"), Given::flag, false)?;
            text.insert_str(0, if is_insecure { "http://" } else { "https://" });
        }
        let path = match (is_grpc, given.name.contains(self.signal.name)) {
            (true, _) => Some(self.signal.grpc_path),
            (false, false) => Some(self.signal.http_path),
            (false, true) => None,
        };
        parse_url(&text, path).map_err(|accepted| {
            Error::setting(&given.name, without_secrets(&given.value), accepted)
        })
    }

    fn headers(&self) -> Result<HeaderMap, Error> {
        let mut headers = HeaderMap::new();
        if let Some(given) = self.get("HEADERS")? {
            for (index, pair) in given.pairs().enumerate() {
                pair.and_then(|(name, value)| set_header(&mut headers, &name, &value)).ok_or_else(
                    || bad_header(&given.name, index, "name=value pairs, separated by commas"),
                )?;
            }
        }
        for (index, (name, value)) in self.choices.headers.iter().enumerate() {
            set_header(&mut headers, name, value)
                .ok_or_else(|| bad_header("header", index, "a name and a value"))?;
        }
        Ok(headers)
    }

    fn tls_files(&self) -> Result<TlsFiles, Error> {
        let file = |chosen: &Option<PathBuf>, method: &str, option: &str| {
            choose(
                chosen.clone().map(|path| Some(Given::new(method, path))),
                || self.get(option),
                |given| Ok(Some(Given::new(&given.name, PathBuf::from(&given.value)))),
                None,
            )
        };
        let Choices { certificate, client_certificate, client_key, .. } = self.choices;
        let identity = match (
            file(client_certificate, "client_identity's certificate", "CLIENT_CERTIFICATE")?,
            file(client_key, "client_identity's key", "CLIENT_KEY")?,
        ) {
            (Some(half), None) | (None, Some(half)) => {
                let accepted = "OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE and \
                                OTEL_EXPORTER_OTLP_CLIENT_KEY both, or neither";
                return Err(Error::setting(&half.name, half.value, accepted));
            }
            (certificate, key) => certificate.zip(key),
        };
        Ok(TlsFiles { authorities: file(certificate, "certificate", "CERTIFICATE")?, identity })
    }
}

fn protocol(given: &Given<String>) -> Result<Protocol, Error> {
    let accepted = if cfg!(feature = "grpc") {
        "http/protobuf or grpc"
    } else {
        "http/protobuf, as waitchain-otlp was built without its grpc feature"
    };
    given.parse(accepted, |text| match text {
        "http/protobuf" => Some(Protocol::HttpProtobuf),
        #[cfg(feature = "grpc")]
        "grpc" => Some(Protocol::Grpc),
        _ => None,
    })
}

fn is_gzip(given: &Given<String>) -> Result<bool, Error> {
    given.parse("gzip or none", |text| matches!(text, "gzip" | "none").then(|| text == "gzip"))
}

/// `text` with `path` added to its own path; or else what is accepted.
fn parse_url(text: &str, path: Option<&str>) -> Result<Uri, &'static str> {
    const A_URL: &str = "an http or https URL, such as http://collector:4318";
    let url: Uri = text.parse().map_err(|_| A_URL)?;
    let (Some(scheme @ ("http" | "https")), Some(authority)) = (url.scheme_str(), url.authority())
    else {
        return Err(A_URL);
    };
    if authority.as_str().contains('@') {
        return Err("a URL with no user or password, which belong in an authorization header");
    }
    let has_bad_port = authority.port().is_none() && authority.as_str() != authority.host();
    if authority.host().is_empty() || has_bad_port {
        return Err(A_URL);
    }
    if scheme == "https" && !HAS_TLS {
        return Err("an http URL, as waitchain-otlp was built without its tls feature");
    }
    let Some(path) = path else { return Ok(url) };
    let base = url.path().trim_end_matches('/');
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{scheme}://{authority}{base}{path}{query}").parse().map_err(|_| A_URL)
}

/// Leaves out a URL's user, password and query.
fn without_secrets(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?***"));
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("***@", rest));
    format!("{scheme}{user}{rest}{query}")
}

fn set_header(headers: &mut HeaderMap, name: &str, value: &str) -> Option<()> {
    let mut value = HeaderValue::from_str(value).ok()?;
    value.set_sensitive(true);
    headers.try_insert(HeaderName::try_from(name).ok()?, value).ok().map(drop)
}

/// Not even the name is shown: in a malformed entry it may be part of a secret.
fn bad_header(source: &str, index: usize, accepted: &str) -> Error {
    Error::new(format!(
        "{source}: entry {} is not valid (it is not shown, as it may be secret); \
         expected {accepted}, with only the characters that HTTP allows in each",
        index + 1
    ))
}
