//! Where one signal goes, and how.
//!
//! A variable that only tunes the export is ignored if it is bad. One that says whether, where or
//! how securely to send turns the signal off instead, as no default would be what the user chose.

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Uri};

use super::choices::{Choices, Protocol};
use super::endpoint::{self, Path};
use super::variables::{Given, IGNORED, Variables, above_zero, bad_entry};
use crate::error::Error;

pub(crate) struct Signal {
    /// As it is written in variables' names.
    name: &'static str,
    /// As it is written in messages.
    pub(crate) items: &'static str,
    pub(crate) turned_off: &'static str,
    http_path: &'static str,
    grpc_path: &'static str,
}

pub(super) const TRACES: Signal = Signal {
    name: "TRACES",
    items: "chains",
    turned_off: "no chains are exported",
    http_path: "/v1/traces",
    grpc_path: "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
};

pub(super) const METRICS: Signal = Signal {
    name: "METRICS",
    items: "metrics",
    turned_off: "no metrics are exported",
    http_path: "/v1/metrics",
    grpc_path: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
};

/// Not `Debug`, as it holds secrets.
pub(crate) struct Destination {
    pub(crate) signal: &'static Signal,
    pub(crate) url: Given<Uri>,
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
    signal: &'static Signal,
    choices: &'a Choices,
    variables: &'a Variables<'a>,
}

impl Destination {
    /// `None` if the signal is turned off, in which case its settings are not read.
    pub(super) fn resolve(
        signal: &'static Signal,
        export: Option<bool>,
        choices: &Choices,
        variables: &Variables<'_>,
    ) -> Result<Option<Self>, Error> {
        let sources = Sources { signal, choices, variables };
        let destination = (export.map_or_else(|| sources.is_exported(), Ok))
            .and_then(|is_exported| is_exported.then(|| sources.destination()).transpose());
        Ok(variables.warnings.forgive(destination, signal.turned_off)?.flatten())
    }

    /// Blames the endpoint for something that TLS needs and this process lacks.
    #[cfg(feature = "tls")]
    pub(crate) fn cannot_be_https(&self, reason: impl std::fmt::Display) -> Error {
        let name = &self.url.name;
        Error::new(format!("{name} is https, but {reason}")).caused_by(name)
    }
}

impl Sources<'_> {
    /// The signal's own variable, and then the one for all signals.
    fn names(&self, option: &str) -> [String; 2] {
        let own = format!("OTEL_EXPORTER_OTLP_{}_{option}", self.signal.name);
        [own, format!("OTEL_EXPORTER_OTLP_{option}")]
    }

    fn get(&self, option: &str) -> Option<Given<String>> {
        self.names(option).iter().find_map(|name| self.variables.get(name))
    }

    fn read<T>(&self, option: &str, parse: fn(&Given<String>) -> Result<T, Error>) -> Option<T> {
        self.names(option).iter().find_map(|name| self.variables.read(name, parse))
    }

    fn is_exported(&self) -> Result<bool, Error> {
        if self.variables.is_true(self.variables.get("OTEL_SDK_DISABLED")) {
            return Ok(false);
        }
        let has_otlp = |list: &str| match list {
            "none" => Some(false),
            _ => list.split(',').any(|exporter| exporter.trim() == "otlp").then_some(true),
        };
        let exporters = self.variables.get(&format!("OTEL_{}_EXPORTER", self.signal.name));
        exporters.map_or(Ok(true), |given| given.parse("none, or a list that has otlp", has_otlp))
    }

    fn destination(&self) -> Result<Destination, Error> {
        let timeout = above_zero("timeout", self.choices.timeout)?;
        let headers = self.headers()?;
        let chosen = self.choices.endpoint.as_ref();
        let endpoint = (chosen.map(|url| Given::new("endpoint", url.trim().to_owned())))
            .or_else(|| self.get("ENDPOINT"));
        let protocol = match (self.named_protocol()?, &endpoint) {
            (Some(protocol), _) => protocol,
            #[cfg(feature = "grpc")]
            (None, Some(given))
                if endpoint::looks_like_grpc(&given.value, self.signal.http_path) =>
            {
                Protocol::Grpc
            }
            (None, _) => Protocol::HttpProtobuf,
        };
        Ok(Destination {
            signal: self.signal,
            url: self.url(endpoint, protocol != Protocol::HttpProtobuf)?,
            protocol,
            headers,
            gzip: (self.choices.gzip.or_else(|| self.read("COMPRESSION", is_gzip)))
                .unwrap_or(false),
            timeout: (timeout.or_else(|| self.read("TIMEOUT", Given::timeout)))
                .unwrap_or(Duration::from_secs(10)),
            tls: self.tls_files()?,
        })
    }

    fn named_protocol(&self) -> Result<Option<Protocol>, Error> {
        if self.choices.protocol.is_some() {
            return Ok(self.choices.protocol);
        }
        for given in self.names("PROTOCOL").iter().filter_map(|name| self.variables.get(name)) {
            let refusal = |accepted| Error::setting(&given.name, &given.value, accepted);
            let warn =
                |effect| self.variables.warnings.add(refusal("http/protobuf or grpc"), effect);
            match &*given.value.to_ascii_lowercase() {
                "http/protobuf" => return Ok(Some(Protocol::HttpProtobuf)),
                // OTLP has both encodings on one port and path.
                "http/json" => {
                    warn("http/protobuf is used");
                    return Ok(Some(Protocol::HttpProtobuf));
                }
                #[cfg(feature = "grpc")]
                "grpc" => return Ok(Some(Protocol::Grpc)),
                #[cfg(not(feature = "grpc"))]
                "grpc" => {
                    let accepted = "http/protobuf, as waitchain-otlp was built without grpc";
                    return Err(refusal(accepted));
                }
                _ => warn(IGNORED),
            }
        }
        Ok(None)
    }

    fn url(&self, endpoint: Option<Given<String>>, is_grpc: bool) -> Result<Given<Uri>, Error> {
        let default = if is_grpc { "http://localhost:4317" } else { "http://localhost:4318" };
        let given = endpoint.unwrap_or_else(|| Given::new("endpoint", default.to_owned()));
        let mut text = given.value.clone();
        if is_grpc && !text.contains("://") {
            let is_insecure = self.variables.is_true(self.get("INSECURE"));
            text.insert_str(0, if is_insecure { "http://" } else { "https://" });
        }
        let path = match (is_grpc, given.name.contains(self.signal.name)) {
            (true, _) => Path::Replaced(self.signal.grpc_path),
            (false, false) => Path::Extended(self.signal.http_path),
            (false, true) => Path::Kept,
        };
        let url = endpoint::url(&text, path).map_err(|accepted| {
            Error::setting(&given.name, endpoint::without_secrets(&given.value), accepted)
        })?;
        Ok(Given::new(&given.name, url))
    }

    fn headers(&self) -> Result<HeaderMap, Error> {
        let accepted = |what| format!("{what}, with only the characters that HTTP allows in each");
        let mut headers = HeaderMap::new();
        if let Some(list) = self.get("HEADERS") {
            let accepted = accepted("name=value pairs, separated by commas");
            let keep = |name: String, value: String| set_header(&mut headers, &name, &value);
            self.variables.each_pair(&list, &accepted, keep);
        }
        for (index, (name, value)) in self.choices.headers.iter().enumerate() {
            set_header(&mut headers, name, value).ok_or_else(|| {
                bad_entry("header", &(index + 1).to_string(), &accepted("a name and a value"))
            })?;
        }
        Ok(headers)
    }

    fn tls_files(&self) -> Result<TlsFiles, Error> {
        let file = |chosen: &Option<PathBuf>, method: &str, option: &str| {
            (chosen.clone().map(|path| Given::new(method, path))).or_else(|| {
                self.get(option).map(|given| Given::new(&given.name, given.value.into()))
            })
        };
        let Choices { certificate, client_certificate, client_key, .. } = self.choices;
        let identity = match (
            file(client_certificate, "client_identity's certificate", "CLIENT_CERTIFICATE"),
            file(client_key, "client_identity's key", "CLIENT_KEY"),
        ) {
            // Its value is not shown: people do put a key itself where its path belongs.
            (Some(Given { name, .. }), None) | (None, Some(Given { name, .. })) => {
                let message = format!(
                    "{name} is set alone; expected a client's certificate and its key, or neither"
                );
                return Err(Error::new(message).caused_by(&name));
            }
            (certificate, key) => certificate.zip(key),
        };
        Ok(TlsFiles { authorities: file(certificate, "certificate", "CERTIFICATE"), identity })
    }
}

fn is_gzip(given: &Given<String>) -> Result<bool, Error> {
    given.parse("gzip or none", |text| matches!(text, "gzip" | "none").then(|| text == "gzip"))
}

fn set_header(headers: &mut HeaderMap, name: &str, value: &str) -> Option<()> {
    let mut value = HeaderValue::from_str(value).ok()?;
    value.set_sensitive(true);
    headers.try_insert(HeaderName::try_from(name).ok()?, value).ok().map(drop)
}
