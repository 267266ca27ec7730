//! What fuzz targets are written with. The list of them is in `fuzz.rs`, above every module.

pub use terrace_tiers::testing::fuzz::Target;

/// An HTTP request of a URL on the first line, and `name:value` on each of the others.
pub(crate) fn request(input: &[u8]) -> Option<actix_web::HttpRequest> {
    use actix_web::http::header::{HeaderName, HeaderValue};
    let mut lines = input.split(|&byte| byte == b'\n');
    let url = std::str::from_utf8(lines.next()?).ok()?;
    url.parse::<actix_web::http::Uri>().ok()?;
    let headers = lines.take(96).filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(&value[1..]).ok())
    });
    let request = actix_web::test::TestRequest::with_uri(url);
    Some(headers.fold(request, |request, header| request.append_header(header)).to_http_request())
}
