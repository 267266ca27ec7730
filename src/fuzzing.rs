//! What fuzz targets are written with. The list of them is in `fuzz.rs`, above every module.

pub use terrace_tiers::testing::fuzz::Target;

/// An HTTP request of a URL on the first line, and `name:value` on each of the others.
pub(crate) fn request(input: &[u8]) -> Option<actix_http::Request> {
    use actix_web::http::header::{HeaderName, HeaderValue};
    let mut lines = input.split(|&byte| byte == b'\n');
    let url = std::str::from_utf8(lines.next()?).ok()?;
    let mut request = actix_http::Request::new();
    request.head_mut().uri = url.parse().ok()?;
    let headers = lines.take(96).filter_map(|line| {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(&value[1..]).ok())
    });
    headers.for_each(|(name, value)| request.headers_mut().append(name, value));
    Some(request)
}
