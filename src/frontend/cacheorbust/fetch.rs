//! Fetching a client's URL, from where `allow` permits and nowhere else.

use std::error::Error;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, Empty};
use hyper::body::Body as _;
use hyper::{StatusCode, Uri};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tokio::time::{Instant, timeout, timeout_at};

use crate::net::allow::{Allowed, Connector};
use crate::net::outbound::{root_cause, tls};

/// The longest wait for the reply's head, and for each part of its body.
const SILENCE: Duration = Duration::from_secs(5);
/// A whole fetch gets this long, and a second more for each [`SLOWEST_BYTES_PER_SECOND`].
const ALLOWANCE: Duration = Duration::from_secs(30);
const SLOWEST_BYTES_PER_SECOND: f64 = 65_536.0;
const IDLE_CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);
const IDLE_CONNECTIONS_PER_HOST: usize = 64;
/// What a request line cannot hold.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// `url` as it is requested: escaped, and without its user and fragment.
pub(crate) fn uri(url: &[u8]) -> Option<Uri> {
    let uri: Uri = percent_encode(url, ESCAPED).to_string().parse().ok()?;
    let scheme = uri.scheme_str().filter(|scheme| matches!(*scheme, "http" | "https"))?;
    let authority = uri.authority()?.as_str().rsplit('@').next()?;
    let has_bad_port = authority != uri.host()? && uri.port().is_none();
    let query = uri.query().map_or(String::new(), |query| format!("?{query}"));
    format!("{scheme}://{authority}{}{query}", uri.path()).parse().ok().filter(|_| !has_bad_port)
}

pub(super) struct Fetcher(Client<HttpsConnector<Connector>, Empty<Bytes>>);

pub(super) struct Fetched {
    pub size: Option<u64>,
    pub chunks: BoxStream<'static, Result<Bytes, String>>,
}

impl Fetcher {
    /// It blocks, to load certificates. Without any, plain HTTP still works.
    pub fn new(allow: &[Allowed], keepalive: bool) -> Result<Self, Box<dyn Error>> {
        let tls = tls(true).or_else(|_| tls(false))?.https_or_http().enable_http1();
        let mut client = Client::builder(TokioExecutor::new());
        client.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE_CONNECTION_TIMEOUT);
        client.pool_max_idle_per_host(if keepalive { IDLE_CONNECTIONS_PER_HOST } else { 0 });
        let connector = tls.wrap_connector(Connector::new(allow.into(), "allow"));
        Ok(Self(client.http1_title_case_headers(true).build(connector)))
    }

    pub async fn fetch(&self, url: &[u8]) -> Result<Fetched, String> {
        let uri = uri(url).ok_or("it is not an http or https URL")?;
        let deadline = Instant::now() + ALLOWANCE;
        let response = timeout(SILENCE, self.0.get(uri)).await.map_err(|_| "no answer in time")?;
        let response = response.map_err(|error| root_cause(&error))?;
        if !matches!(response.status(), StatusCode::OK | StatusCode::NO_CONTENT) {
            return Err(format!("the server answered {}", response.status()));
        }
        let size = response.body().size_hint().exact();
        let start = (response.into_body().into_data_stream(), deadline);
        let chunks = stream::try_unfold(start, |(mut body, deadline)| async move {
            let next = timeout_at(deadline.min(Instant::now() + SILENCE), body.next()).await;
            let next = next.map_err(|_| "the body came too slowly".to_owned())?;
            let chunk = next.transpose().map_err(|error| root_cause(&error))?;
            let earned = |chunk: &Bytes| {
                Duration::from_secs_f64(chunk.len() as f64 / SLOWEST_BYTES_PER_SECOND)
            };
            Ok(chunk
                .map(|chunk| (earned(&chunk), chunk))
                .map(|(more, chunk)| (chunk, (body, deadline + more))))
        });
        Ok(Fetched { size, chunks: chunks.fuse().boxed() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_escaped_and_loses_its_user_and_fragment() {
        let asked = |url: &[u8]| uri(url).map(|uri| uri.to_string());
        assert_eq!(
            asked(b"http://u:p@a.test:8/b/../\xff%20?q=<1>#f").unwrap(),
            "http://a.test:8/b/../%FF%20?q=%3C1%3E"
        );
        assert_eq!(asked(b"https://a.test?q").unwrap(), "https://a.test/?q");
        for url in ["key", "/path", "ftp://a.test/", "file:///a", "http://", "http://a.test:99999/"]
        {
            assert_eq!(asked(url.as_bytes()), None, "{url}");
        }
    }
}
