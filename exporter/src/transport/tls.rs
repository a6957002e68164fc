//! Whom we trust, and who we are.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::config::{Destination, Given, Protocol};
use crate::error::Error;

const NO_PROVIDER: &str = "no rustls crypto provider is installed; \
    install one first, or enable waitchain-otlp's ring feature";
const NO_AUTHORITIES: &str = "the system has no root certificates; \
    install them, or name a PEM file in OTEL_EXPORTER_OTLP_CERTIFICATE";

pub(super) fn config(destination: &Destination) -> Result<ClientConfig, Error> {
    let lack = |reason| destination.cannot_be_https(reason);
    let authorities = match &destination.tls.authorities {
        Some(file) => authorities(file)?,
        None => system_authorities().ok_or_else(|| lack(NO_AUTHORITIES))?,
    };
    let builder = ClientConfig::builder_with_provider(provider().ok_or_else(|| lack(NO_PROVIDER))?)
        .with_safe_default_protocol_versions()
        .map_err(|error| destination.cannot_be_https(format!("rustls cannot start: {error}")))?
        .with_root_certificates(authorities);
    let mut config = match &destination.tls.identity {
        None => builder.with_no_client_auth(),
        Some((certificate, key)) => {
            let secret = PrivateKeyDer::from_pem_file(&key.value)
                .map_err(|error| bad_file(key, "a PEM file with a private key", error))?;
            builder
                .with_client_auth_cert(certificates(certificate)?, secret)
                .map_err(|error| bad_file(key, "the key of the client's certificate", error))?
        }
    };
    let is_http1 = destination.protocol == Protocol::HttpProtobuf;
    config.alpn_protocols = vec![if is_http1 { "http/1.1" } else { "h2" }.into()];
    Ok(config)
}

/// Never rustls's own guess, which panics if the program's features enable two providers or none.
fn provider() -> Option<Arc<CryptoProvider>> {
    let provider = CryptoProvider::get_default().cloned();
    // ring lacks post-quantum key exchange, but builds in seconds with any C compiler.
    #[cfg(feature = "ring")]
    #[allow(deprecated)]
    let provider = provider.or_else(|| Some(rustls::crypto::ring::default_provider().into()));
    provider
}

fn system_authorities() -> Option<RootCertStore> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Some(store).filter(|store| !store.is_empty())
}

fn authorities(file: &Given<PathBuf>) -> Result<RootCertStore, Error> {
    let mut store = RootCertStore::empty();
    for certificate in certificates(file)? {
        store.add(certificate).map_err(|error| bad_file(file, CERTIFICATES, error))?;
    }
    Ok(store)
}

const CERTIFICATES: &str = "a PEM file of certificates";

fn certificates(file: &Given<PathBuf>) -> Result<Vec<CertificateDer<'static>>, Error> {
    let all: Vec<_> = CertificateDer::pem_file_iter(&file.value)
        .and_then(Iterator::collect)
        .map_err(|error| bad_file(file, CERTIFICATES, error))?;
    if all.is_empty() { Err(bad_file(file, CERTIFICATES, "it has none")) } else { Ok(all) }
}

fn bad_file(file: &Given<PathBuf>, accepted: &str, error: impl Display) -> Error {
    // People do put a key itself where its path belongs.
    if file.value.to_string_lossy().contains("-----BEGIN") {
        let message = format!("{} is PEM text; expected the path of {accepted}", file.name);
        return Error::new(message).caused_by(&file.name);
    }
    Error::setting(&file.name, &file.value, &format!("{accepted} ({error})"))
}
