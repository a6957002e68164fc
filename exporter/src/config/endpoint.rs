//! An endpoint's text as the URL of one signal's requests.

use http::Uri;

use super::variables::is_whole;

const A_URL: &str = "an http or https URL, such as http://collector:4318";

/// What becomes of the endpoint's own path.
pub(super) enum Path {
    Kept,
    Extended(&'static str),
    /// The query goes too.
    Replaced(&'static str),
}

/// Whether the endpoint is at OTLP's port for gRPC, and has no path that only HTTP would have.
#[cfg(feature = "grpc")]
pub(super) fn looks_like_grpc(text: &str, http_path: &str) -> bool {
    let url = text.parse::<Uri>();
    url.is_ok_and(|url| url.port_u16() == Some(4317) && !url.path().ends_with(http_path))
}

/// The error is what would be accepted.
pub(super) fn url(text: &str, path: Path) -> Result<Uri, &'static str> {
    let url: Uri = text.parse().ok().filter(|_| is_whole(text)).ok_or(A_URL)?;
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
    if scheme == "https" && !cfg!(feature = "tls") {
        return Err("an http URL, as waitchain-otlp was built without its tls feature");
    }
    let path = match path {
        Path::Kept => return Ok(url),
        Path::Replaced(path) => path.to_owned(),
        Path::Extended(path) => {
            let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
            format!("{}{path}{query}", url.path().trim_end_matches('/'))
        }
    };
    format!("{scheme}://{authority}{path}").parse().map_err(|_| A_URL)
}

/// Leaves out a URL's user, password and query.
pub(super) fn without_secrets(url: &str) -> String {
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    let (rest, query) = rest.split_once('?').map_or((rest, ""), |(rest, _)| (rest, "?***"));
    let (user, rest) = rest.rsplit_once('@').map_or(("", rest), |(_, rest)| ("***@", rest));
    format!("{scheme}{user}{rest}{query}")
}
