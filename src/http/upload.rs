//! Small request bodies, which are read whole.

use std::time::Duration;

use actix_web::body::{BodyStream, to_bytes_limited};
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use serde::de::DeserializeOwned;

use super::Problem;

const MAX_JSON_BYTES: usize = 256 << 10;
const JSON_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn json<T: DeserializeOwned>(body: &mut Payload) -> Result<T, Problem> {
    let read = to_bytes_limited(BodyStream::new(body.take()), MAX_JSON_BYTES);
    let too_large = format!("the body is over {MAX_JSON_BYTES} bytes; send less at a time");
    let bytes = tokio::time::timeout(JSON_TIMEOUT, read)
        .await
        .map_err(|_| Problem::bad_request(format!("the body took over {JSON_TIMEOUT:?}")))?
        .map_err(|_| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, too_large))?
        .map_err(|cause| Problem::bad_request(format!("the body was cut short: {cause}")))?;
    serde_json::from_slice(&bytes)
        .map_err(|cause| Problem::bad_request(format!("the body is not the JSON wanted: {cause}")))
}
