//! Turborepo's remote cache, `/v8/artifacts`. An artifact is the object `turbo/TEAM/HASH`.

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::header::HeaderName;
use actix_web::http::{Method, StatusCode};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use terrace_tiers::{Head, Key, Label, Labels, Want};

use crate::engine::{Get, Lookup};
use crate::frontend::api::Call;
use crate::frontend::http::{Problem, Reply, reply, target, upload};

pub(super) const PREFIX: &str = "/v8/artifacts";

const DURATION: Label = Label(64);
const TAG: Label = Label(65);
/// The headers that a client sends with an artifact and wants back.
const STORED: [(Label, &str); 4] = [
    (DURATION, "x-artifact-duration"),
    (TAG, "x-artifact-tag"),
    (Label(66), "x-artifact-sha"),
    (Label(67), "x-artifact-dirty-hash"),
];
const PROBES_AT_ONCE: usize = 16;

#[derive(Deserialize)]
struct Query {
    hashes: Vec<String>,
}

impl Call<'_> {
    /// Answers the request for `PREFIX` followed by `rest`.
    pub(super) async fn turborepo(&self, rest: &str, body: &mut Payload) -> Reply {
        let method = self.request.method();
        let reply = match (rest.strip_prefix('/').unwrap_or(rest), method) {
            ("", &Method::POST) => self.query_artifacts(body).await,
            ("events", &Method::POST) => Ok(HttpResponse::Ok().finish()),
            ("" | "events", _) => Err(Problem::method_not_allowed(method, "POST")),
            ("status", &Method::GET | &Method::HEAD) => {
                Ok(HttpResponse::Ok().json(json!({ "status": "enabled" })))
            }
            ("status", _) => Err(Problem::method_not_allowed(method, "GET, HEAD")),
            (hash, &Method::GET) => self.get_artifact(hash, Want::Whole).await,
            (hash, &Method::HEAD) => self.get_artifact(hash, Want::Head).await,
            (hash, &Method::PUT) => self.put_artifact(hash, body).await,
            _ => Err(Problem::method_not_allowed(method, "GET, HEAD, PUT")),
        };
        // The code `forbidden` would turn off reading too, for a client that only may not write.
        let code = if method == Method::PUT { "not_stored" } else { "forbidden" };
        reply.map_err(|problem| match problem.status() {
            StatusCode::FORBIDDEN => {
                let error = json!({ "code": code, "message": problem.detail() });
                problem.extend("error", error)
            }
            _ => problem,
        })
    }

    async fn get_artifact(&self, hash: &str, want: Want) -> Reply {
        let hit = self.find(&self.artifact_key(hash)?, want).await?;
        Ok(reply::octets(hit, &STORED))
    }

    async fn put_artifact(&self, hash: &str, body: &mut Payload) -> Reply {
        let mut labels = Labels::default();
        for (label, name) in STORED {
            if let Some(value) = self.header(&HeaderName::from_static(name)) {
                let refuse = |cause| Problem::bad_request(format!("{name} {cause}"));
                labels.set(label, value.as_bytes()).map_err(refuse)?;
            }
        }
        self.store(&self.artifact_key(hash)?, labels, body).await
    }

    async fn query_artifacts(&self, body: &mut Payload) -> Reply {
        let Query { hashes } = upload::json(body).await?;
        let probes = stream::iter(hashes).map(async |hash| {
            let get = Get { want: Want::Head, ..Get::default() };
            let found =
                match self.gateway.get(&self.caller, &self.artifact_key(&hash)?, get).await? {
                    Lookup::Hit(hit) => describe(&hit.head),
                    Lookup::Miss(_) => Value::Null,
                };
            Ok::<_, Problem>((hash, found))
        });
        let found: Map<_, _> = probes.buffer_unordered(PROBES_AT_ONCE).try_collect().await?;
        Ok(HttpResponse::Ok().json(found))
    }

    fn artifact_key(&self, hash: &str) -> Result<Key, Problem> {
        if hash.is_empty() || !hash.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err(Problem::bad_request("an artifact's hash has only letters and digits"));
        }
        let team = self.parameter("teamId")?.or(self.parameter("slug")?).unwrap_or_default();
        // Escaped, so that no team's keys start with another's prefix.
        let key = format!("turbo/{}/{hash}", target::encode(&team));
        Key::new(key.into_bytes()).map_err(Problem::bad_request)
    }
}

fn describe(head: &Head) -> Value {
    let text = |label| head.labels.get(label).map(String::from_utf8_lossy);
    let duration = text(DURATION).and_then(|text| text.parse::<u64>().ok()).unwrap_or(0);
    json!({ "size": head.size, "taskDurationMs": duration, "tag": text(TAG) })
}
