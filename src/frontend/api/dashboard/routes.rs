//! `/ui`, and the history behind it.

use actix_web::HttpResponse;
use actix_web::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, HeaderValue, LOCATION, REFERRER_POLICY,
    WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use serde_json::json;

use crate::access::Action;
use crate::frontend::api::Call;
use crate::frontend::http::{Problem, Reply};

const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

/// The dashboard's file at `path`. These hold no data, so they need no token.
pub(crate) fn file(path: &str) -> Option<HttpResponse> {
    // Relative, so that a proxy may put the server under a path.
    let redirect = |to| HttpResponse::Found().insert_header((LOCATION, to)).finish();
    Some(match path {
        "/" => redirect("ui"),
        "/ui/" => redirect("../ui"),
        _ => {
            let (media_type, text) = super::asset(path)?;
            HttpResponse::Ok()
                .content_type(media_type)
                .insert_header((CONTENT_SECURITY_POLICY, POLICY))
                .insert_header((X_CONTENT_TYPE_OPTIONS, "nosniff"))
                .insert_header((REFERRER_POLICY, "no-referrer"))
                .insert_header((CACHE_CONTROL, "no-cache"))
                .body(text)
        }
    })
}

impl Call<'_> {
    /// A challenge for Basic makes a browser hold back a script's reply and ask for a password.
    pub(crate) fn without_prompt(&self, mut refusal: HttpResponse) -> HttpResponse {
        let headers = refusal.headers_mut();
        if headers.contains_key(WWW_AUTHENTICATE)
            && self.request.headers().contains_key("x-requested-with")
        {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"Terrace\""));
        }
        refusal
    }

    pub(crate) fn history(&self) -> Reply {
        self.gateway.check(&self.caller, Action::Stats)?;
        let after = self.text_parameter("after")?.map_or(Ok(0), |text| text.parse());
        let after = after.map_err(|_| Problem::bad_request("after must be a sample's time"))?;
        let span = self.text_parameter("span")?;
        let samples = self.worker.history.samples(span.as_deref().unwrap_or("5m"), after);
        let samples = samples.ok_or_else(|| Problem::bad_request("span must be 5m, 1h or 24h"))?;
        Ok(HttpResponse::Ok().json(json!({ "samples": samples })))
    }
}
