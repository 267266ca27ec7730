//! The admin pages, as HTML or as plain text.

use actix_web::HttpResponse;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use terrace_tiers::Listed;

use super::ShardService;
use super::paths::Page;
use crate::engine::Error;
use crate::gateway::Caller;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PageFormat {
    Html,
    Plain,
}

impl PageFormat {
    /// What comes before and after the rows of a table.
    fn frame(self, title: &str, [first, second]: [&str; 2]) -> [String; 2] {
        let top = format!(
            "<html><body>{title}<table><tr><td><b>{first}</b></td><td><b>{second}</b></td></tr>"
        );
        if self == Self::Html { [top, "</table></body></html>".into()] } else { Default::default() }
    }

    fn row(self, name: &[u8], value: &str) -> Vec<u8> {
        let name = escape(name);
        let value = escape(value.as_bytes());
        match self {
            Self::Html => [&b"<tr><td>"[..], &name, b"</td><td>", &value, b"</td></tr>"].concat(),
            Self::Plain => [&name[..], b";", &value, b"\r\n"].concat(),
        }
    }
}

fn escape(text: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(text.len());
    for &byte in text {
        match byte {
            b'<' => escaped.extend(b"&lt;"),
            b'>' => escaped.extend(b"&gt;"),
            b'&' => escaped.extend(b"&amp;"),
            _ if byte.is_ascii_control() => escaped.extend(format!("\\x{byte:02x}").bytes()),
            _ => escaped.push(byte),
        }
    }
    escaped
}

impl ShardService {
    pub(super) async fn page(
        &self,
        caller: Caller,
        page: Page,
        form: PageFormat,
    ) -> Result<HttpResponse, Error> {
        let mut response = HttpResponse::Ok();
        response.content_type(if form == PageFormat::Html { "text/html" } else { "text/plain" });
        Ok(match page {
            Page::Health if form == PageFormat::Html => {
                response.body("<html><body>OK</body></html>")
            }
            Page::Health => response.body("OK"),
            Page::Stats => response.body(self.stats_page(&caller, form)?),
            Page::Index => {
                let mut listed = Box::pin(self.index(caller).fuse());
                // So that a refusal is a status, and not a broken page.
                let first = stream::iter(listed.try_next().await?.map(Ok));
                let rows = first.chain(listed).map_ok(move |Listed { key, size, .. }| {
                    let size = if form == PageFormat::Html {
                        format!("({size})")
                    } else {
                        size.to_string()
                    };
                    Bytes::from(form.row(key.as_bytes(), &size))
                });
                let [top, bottom] = form
                    .frame("", ["Key", "Value size"])
                    .map(|text| stream::iter((!text.is_empty()).then(|| Ok(Bytes::from(text)))));
                response.streaming(top.chain(rows).chain(bottom))
            }
        })
    }

    fn stats_page(&self, caller: &Caller, form: PageFormat) -> Result<Vec<u8>, Error> {
        let report = self.report(caller)?;
        let title = format!("<h1>{}</h1>", String::from_utf8_lossy(&escape(report.me.as_bytes())));
        let [top, bottom] = form.frame(&title, ["Counter", "Value"]);
        let count = |&(name, value): &(&str, u64)| form.row(name.as_bytes(), &value.to_string());
        let own = [
            ("active_http_requests", self.counters.http_requests.get()),
            ("num_nodes", report.nodes.len() as u64),
        ];
        let nodes = report
            .nodes
            .iter()
            .map(|(label, at)| form.row(format!("node::{label}").as_bytes(), at));
        let rows = own.iter().map(count).chain(nodes).chain(report.counters.iter().map(count));
        Ok(top.bytes().chain(rows.flatten()).chain(bottom.bytes()).collect())
    }
}
