//! `HTTPS_PROXY` and `NO_PROXY`, for an `https` endpoint. Loopback is always reached directly.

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

use crate::error::Error;

#[derive(Clone)]
pub(super) enum Route {
    Direct(HttpConnector),
    Tunnel(Box<Tunnel<HttpConnector>>),
}

impl Route {
    pub(super) fn new(url: &Uri, proxies: &Matcher, tcp: HttpConnector) -> Result<Self, Error> {
        let Some(proxy) = proxies.intercept(url).filter(|_| !is_loopback(url)) else {
            return Ok(Self::Direct(tcp));
        };
        // The tunnel speaks plain HTTP, and would give another kind of proxy its password in clear.
        if proxy.uri().scheme_str() != Some("http") {
            let accepted = "an http:// proxy, or the collector's host in NO_PROXY";
            return Err(Error::setting(
                "HTTPS_PROXY or ALL_PROXY",
                proxy.uri().to_string(),
                accepted,
            ));
        }
        let mut tunnel = Tunnel::new(proxy.uri().clone(), tcp);
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        Ok(Self::Tunnel(Box::new(tunnel)))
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
    type Error = Box<dyn std::error::Error + Send + Sync>;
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
    use std::io::{BufRead, BufReader, Write};

    use super::*;

    #[test]
    fn only_another_host_is_reached_through_the_proxy() {
        let proxies = Matcher::builder().all("http://proxy.invalid:3128").no("own.invalid").build();
        let is_proxied = |url: &str| {
            let route = Route::new(&url.parse().unwrap(), &proxies, HttpConnector::new());
            matches!(route.unwrap(), Route::Tunnel(_))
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

    fn route_through(proxy: &str) -> Result<(Route, Uri), Error> {
        let url = Uri::from_static("https://otlp.invalid:4318");
        let route =
            Route::new(&url, &Matcher::builder().https(proxy).build(), HttpConnector::new())?;
        Ok((route, url))
    }

    #[tokio::test]
    async fn the_proxy_is_asked_for_a_tunnel() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = format!("http://a:b@{}", listener.local_addr().unwrap());
        let (mut route, url) = route_through(&proxy).unwrap();
        let asked = std::thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
            head
        });
        route.call(url).await.unwrap();
        let head = asked.join().unwrap();
        assert_eq!(head[0], "CONNECT otlp.invalid:4318 HTTP/1.1");
        assert!(head.iter().any(|line| line.ends_with(": Basic YTpi")), "{head:?}");
    }

    #[test]
    fn another_kind_of_proxy_is_an_error_without_its_password() {
        let error = route_through("socks5://a:hunter2@proxy.invalid").err().unwrap().to_string();
        assert!(error.contains("socks5://proxy.invalid") && !error.contains("hunter2"), "{error}");
    }
}
