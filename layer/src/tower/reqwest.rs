//! reqwest has request and response types of its own, and follows redirects by itself.

use std::mem;
use std::panic::Location;

use http::Uri;
use reqwest::{RequestBuilder, Response};

use super::client::ClientLayer;
use super::headers::Route;

impl ClientLayer {
    /// Sends a reqwest 0.13 request through this layer, in place of its own `send()`. It needs the
    /// feature `reqwest`.
    ///
    /// If a redirect leads to another origin, no stamp is believed. The token is never sent, so it
    /// cannot follow.
    ///
    /// ```
    /// use waitchain::tower::ClientLayer;
    ///
    /// # async fn example(http: reqwest::Client) -> reqwest::Result<()> {
    /// let calls = ClientLayer::new().trust(|call| call.uri.host() == Some("stock"));
    /// let reply = calls.send(http.get("http://stock/price/7")).await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`RequestBuilder::send`].
    #[track_caller]
    pub fn send(&self, request: RequestBuilder) -> impl Future<Output = reqwest::Result<Response>> {
        let site = Location::caller();
        async move {
            let (client, request) = request.build_split();
            let mut request = request?;
            // reqwest refuses such a URL too, with an error of its own.
            let Ok(uri) = Uri::try_from(request.url().as_str()) else {
                return client.execute(request).await;
            };
            let (mut head, ()) = http::Request::new(()).into_parts();
            (head.method, head.uri) = (request.method().clone(), uri);
            (head.version, head.headers) = (request.version(), mem::take(request.headers_mut()));
            let mut call = self.prepare(&mut head, Route::MayBeRedirected, site);
            *request.headers_mut() = head.headers;

            call.begin();
            let mut result = client.execute(request).await;
            call.is_trusted &= result.as_ref().is_ok_and(|reply| is_from(reply, &head.uri));
            call.end(result.as_mut().ok().map(Response::headers_mut));
            result
        }
    }
}

fn is_from(reply: &Response, origin: &Uri) -> bool {
    let url = reply.url();
    (Some(url.scheme()), url.host_str(), url.port())
        == (origin.scheme_str(), origin.host(), origin.port_u16())
}
