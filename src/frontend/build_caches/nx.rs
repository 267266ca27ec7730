//! Nx's self-hosted remote cache, `/v1/cache`. An artifact is the object `nx/HASH`.
//!
//! Nx fails the build on any status but 200 and 404 for a read, and 200, 403 and 409 for a write. So
//! a cache that is in trouble answers with those, and the build goes on without it.

use std::pin::pin;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::header::WWW_AUTHENTICATE;
use actix_web::http::{Method, StatusCode};
use futures::StreamExt;
use terrace_tiers::{Key, Want};

use crate::engine::{Error, Put, Tags};
use crate::frontend::api::Call;
use crate::frontend::http::{Problem, Reply, reply};

pub(super) const PREFIX: &str = "/v1/cache/";
/// How long the rest of a refused upload is read. Nx gives up on one after as long.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(600);

/// Nx shows the reason for a 401 only if its type is exactly this.
pub(super) fn unauthorized(problem: &Problem) -> Option<HttpResponse> {
    (problem.status() == StatusCode::UNAUTHORIZED).then(|| {
        HttpResponse::Unauthorized()
            .insert_header((WWW_AUTHENTICATE, "Bearer realm=\"Terrace\""))
            .content_type("text/plain")
            .body(problem.detail().to_owned())
    })
}

impl Call<'_> {
    pub(super) async fn nx(&self, hash: &str, body: &mut Payload) -> Reply {
        if hash.is_empty()
            || !hash.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(Problem::bad_request("a task's hash has only letters, digits, - and _"));
        }
        let key = Key::new(format!("nx/{hash}").into_bytes()).map_err(Problem::bad_request)?;
        match self.request.method() {
            &Method::GET => self.get_task(&key, Want::Whole).await,
            &Method::HEAD => self.get_task(&key, Want::Head).await,
            &Method::PUT => self.put_task(&key, body).await,
            method => Err(Problem::method_not_allowed(method, "GET, HEAD, PUT")),
        }
    }

    async fn get_task(&self, key: &Key, want: Want) -> Reply {
        let hit = self.find(key, want).await.map_err(|problem| {
            match problem.status().is_server_error() {
                true => Problem::new(StatusCode::NOT_FOUND, problem.detail()),
                false => problem,
            }
        })?;
        Ok(reply::octets(hit, &[]))
    }

    /// The first artifact for a hash stays, so that a later build cannot poison it.
    async fn put_task(&self, key: &Key, body: &mut Payload) -> Reply {
        let mut put = Put { size: self.declared_length(), ..Put::default() };
        put.change.condition.if_none_match = Some(Tags::Any);
        let mut chunks = pin!(self.chunks_of(body));
        let problem = match self.gateway.put(&self.caller, key, put, chunks.as_mut()).await {
            Ok(_) => return Ok(HttpResponse::Ok().finish()),
            Err(broken @ Error::Upload(_)) => return Err(broken.into()),
            Err(Error::ConditionFailed) => {
                Problem::new(StatusCode::CONFLICT, "this hash has an artifact already")
            }
            Err(error) => Problem::new(StatusCode::FORBIDDEN, error),
        };
        // Nx reads the reply only once it has sent everything.
        let discard = async { while let Some(Ok(_)) = chunks.next().await {} };
        let _ = tokio::time::timeout(DISCARD_TIMEOUT, discard).await;
        Err(problem)
    }
}
