//! `HTTPS_PROXY` and `NO_PROXY`, for an `https` endpoint. Loopback is always reached directly.

use std::error::Error;
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tower_service::Service;

#[derive(Clone)]
pub(super) enum Route {
    Direct(HttpConnector),
    Tunnel(Box<Tunnel<HttpConnector>>),
}

impl Route {
    pub(super) fn new(url: &Uri, proxies: &Matcher, tcp: HttpConnector) -> Self {
        let Some(proxy) = proxies.intercept(url).filter(|_| !is_loopback(url)) else {
            return Self::Direct(tcp);
        };
        let mut tunnel = Tunnel::new(proxy.uri().clone(), tcp);
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        Self::Tunnel(Box::new(tunnel))
    }
}

fn is_loopback(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']', '.']);
    match host.parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback() || address.is_unspecified(),
        Err(_) => host.rsplit('.').next().is_some_and(|top| top.eq_ignore_ascii_case("localhost")),
    }
}

impl Service<Uri> for Route {
    type Response = TokioIo<TcpStream>;
    type Error = Box<dyn Error + Send + Sync>;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Self::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        match self {
            Self::Direct(tcp) => tcp.poll_ready(context).map_err(Into::into),
            Self::Tunnel(tunnel) => tunnel.poll_ready(context).map_err(Into::into),
        }
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        let route = self.clone();
        Box::pin(async move {
            Ok(match route {
                Self::Direct(mut tcp) => tcp.call(url).await?,
                Self::Tunnel(mut tunnel) => tunnel.call(url).await?,
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_another_host_is_reached_through_the_proxy() {
        let proxies = Matcher::builder().all("http://proxy.invalid:3128").no("own.invalid").build();
        let is_proxied = |url: &str| {
            let route = Route::new(&url.parse().unwrap(), &proxies, HttpConnector::new());
            matches!(route, Route::Tunnel(_))
        };
        assert!(is_proxied("https://otlp.invalid"));
        assert!(is_proxied("https://localhost.invalid"));
        let direct = [
            "https://own.invalid",
            "https://LocalHost.:4318",
            "https://otlp.localhost",
            "https://127.8.0.1",
            "https://0.0.0.0:4317",
            "https://[::1]:4318",
            "https://[::ffff:127.0.0.1]",
        ];
        for url in direct {
            assert!(!is_proxied(url), "{url}");
        }
    }
}
