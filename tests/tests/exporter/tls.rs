//! Real handshakes, with a private authority.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use waitchain_otlp::{Builder, Protocol, Summary};
use waitchain_tests::otlp::Receiver;

use crate::rig::{PROTOCOLS, Service, exporter};

pub(crate) struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: PathBuf,
}

impl Authority {
    /// Its files are `ca.pem`, and `client.pem` and `client.key`, which it signed.
    pub(crate) fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let folder = format!("{name}-{}", std::process::id());
        let authority =
            Self { issuer, folder: Path::new(env!("CARGO_TARGET_TMPDIR")).join(folder) };
        let (client, key) = authority.issue("client");
        fs::create_dir_all(&authority.folder).unwrap();
        fs::write(authority.file("ca.pem"), authority.issuer.pem()).unwrap();
        fs::write(authority.file("client.pem"), client.pem()).unwrap();
        fs::write(authority.file("client.key"), key.serialize_pem()).unwrap();
        authority
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    fn issue(&self, host: &str) -> (rcgen::Certificate, KeyPair) {
        let (params, key) =
            (CertificateParams::new([host.to_owned()]), KeyPair::generate().unwrap());
        (params.unwrap().signed_by(&key, &self.issuer).unwrap(), key)
    }

    /// A receiver whose certificate is for `host`.
    pub(crate) fn receiver(&self, host: &str, wants_client_certificate: bool) -> Receiver {
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        let mut clients =
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        if !wants_client_certificate {
            clients = clients.allow_unauthenticated();
        }
        let (certificate, key) = self.issue(host);
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(clients.build().unwrap())
            .with_single_cert(vec![certificate.der().clone()], key);
        Receiver::start_tls(config.unwrap())
    }
}

impl Drop for Authority {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.folder);
    }
}

fn send_one(exporter: Builder) -> Summary {
    let shop = Service::new(exporter);
    shop.report("ledger");
    shop.shutdown()
}

#[test]
fn only_a_collector_that_the_authority_vouches_for_gets_anything() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    for protocol in PROTOCOLS {
        let send_to = |receiver: &Receiver| {
            send_one(exporter(receiver, protocol).certificate(ours.file("ca.pem")))
        };
        let receiver = ours.receiver("127.0.0.1", false);
        let summary = send_to(&receiver);
        assert_eq!((summary.exported, summary.metrics_lost, receiver.spans().len()), (1, false, 3));

        for impostor in [theirs.receiver("127.0.0.1", false), ours.receiver("a.invalid", false)] {
            let summary = send_to(&impostor);
            assert_eq!((summary.export_failed, impostor.received().requests.len()), (1, 0));
            assert!(summary.to_string().contains("invalid peer certificate"), "{summary}");
        }
    }
}

#[test]
fn a_client_certificate_is_presented() {
    let authority = Authority::new("mutual");
    for protocol in PROTOCOLS {
        let receiver = authority.receiver("127.0.0.1", true);
        let exporter = || exporter(&receiver, protocol).certificate(authority.file("ca.pem"));
        let anonymous = exporter().shutdown_timeout(std::time::Duration::from_millis(500));
        assert_eq!(send_one(anonymous).exported, 0);
        let (certificate, key) = (authority.file("client.pem"), authority.file("client.key"));
        assert_eq!(send_one(exporter().client_identity(certificate, key)).exported, 1);
    }
}

#[test]
fn a_bad_file_is_an_error_at_the_start() {
    let (authority, other) = (Authority::new("files"), Authority::new("other"));
    let receiver = authority.receiver("127.0.0.1", false);
    let error = |ca: PathBuf, key: PathBuf| {
        let exporter = exporter(&receiver, Protocol::HttpProtobuf).certificate(ca);
        let built = exporter.client_identity(authority.file("client.pem"), key).build::<()>();
        built.unwrap_err().to_string()
    };
    let (ca, key) = (authority.file("ca.pem"), authority.file("client.key"));
    for bad in [authority.file("missing.pem"), key.clone()] {
        let start = format!("certificate is {bad:?}; expected a PEM file of certificates");
        assert!(error(bad, key.clone()).starts_with(&start));
    }
    assert!(error(ca.clone(), other.file("client.key")).contains("the key of the client's"));
    assert_eq!(
        error(ca, fs::read_to_string(key).unwrap().into()),
        "client_identity's key is PEM text; expected the path of a PEM file with a private key"
    );
}
