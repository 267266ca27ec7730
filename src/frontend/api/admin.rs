//! The routes for operators.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use bytes::Bytes;
use terrace_oracle::IdSet;

use super::{Call, headers};
use crate::frontend::http::{Problem, Reply, reply};

pub(super) fn openapi() -> HttpResponse {
    HttpResponse::Ok().content_type("application/yaml").body(include_str!("openapi.yaml"))
}

impl Call<'_> {
    pub(super) async fn explain(&self, key: &str) -> Reply {
        let probe = self
            .text_parameter("probe")?
            .map_or(Ok(false), |text| headers::flag("probe", &text))?;
        let plan = self
            .gateway
            .explain(&self.caller, &self.key(key, Some("probe"))?, self.scope()?, probe)
            .await?;
        Ok(HttpResponse::Ok().json(plan))
    }

    pub(super) async fn evict(&self, key: &str) -> Reply {
        let scope = self
            .text_parameter("provider")?
            .map_or(Ok(IdSet::ALL), |name| self.providers(&name))?;
        self.gateway.evict(&self.caller, &self.key(key, Some("provider"))?, scope).await?;
        Ok(HttpResponse::NoContent().finish())
    }

    pub(super) fn start_copy(&self) -> Reply {
        let volume = |parameter| {
            let missing = || Problem::bad_request("name two providers, as in ?from=old&to=new");
            let named = self.providers(&self.text_parameter(parameter)?.ok_or_else(missing)?)?;
            named.iter().next().filter(|_| named.iter().count() == 1).ok_or_else(missing)
        };
        let prefix = self.parameter("prefix")?.unwrap_or_default();
        let job = self.gateway.start_copy(&self.caller, volume("from")?, volume("to")?, prefix)?;
        Ok(HttpResponse::Accepted().json(job))
    }

    pub(super) fn copy_job(&self) -> Reply {
        let none =
            || Problem::new(StatusCode::NOT_FOUND, "no copy has run since the server started");
        Ok(HttpResponse::Ok().json(self.gateway.copy_job(&self.caller)?.ok_or_else(none)?))
    }

    pub(super) async fn trust(&self) -> Reply {
        let missing = || Problem::bad_request("name the provider, as in ?provider=disk");
        let name = self.text_parameter("provider")?.ok_or_else(missing)?;
        for volume in self.providers(&name)?.iter() {
            self.gateway.trust(&self.caller, volume).await?;
        }
        Ok(HttpResponse::NoContent().finish())
    }

    pub(super) async fn drain(&self) -> Reply {
        self.gateway.drain(&self.caller).await?;
        Ok(HttpResponse::NoContent().finish())
    }

    pub(super) async fn reload(&self) -> Reply {
        let notices = self.gateway.reload(&self.caller).await?;
        Ok(HttpResponse::Ok().json(serde_json::json!({ "notices": notices })))
    }

    pub(super) fn stats(&self) -> Reply {
        Ok(HttpResponse::Ok().json(self.gateway.stats(&self.caller)?))
    }

    pub(super) fn scrape(&self) -> Reply {
        let text = self.gateway.scrape(&self.caller)?;
        Ok(HttpResponse::Ok().content_type("text/plain; version=0.0.4; charset=utf-8").body(text))
    }

    pub(super) fn ready(&self) -> Reply {
        self.gateway.ready()?;
        Ok(reply::text(Bytes::from_static(b"ready\n")))
    }
}
