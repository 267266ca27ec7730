//! The routes that build tools need, beyond `/v1/objects`.

pub(crate) mod action_result;
mod bazel;
mod nx;
mod turborepo;
mod webdav;

use std::sync::Arc;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use futures::FutureExt;

use super::api::{Call, Routes, Serving, objects};
use super::http::Problem;
use super::{Context, FrontEnd, Parts};
use crate::config::{Result, Section};

pub(crate) struct BuildCaches;

impl FrontEnd for BuildCaches {
    fn read(&self, _: &mut Section<'_>, _: &Context) -> Result<Parts> {
        Ok(Parts { routes: vec![Arc::new(BuildRoutes::default())], ..Parts::default() })
    }
}

#[derive(Default)]
struct BuildRoutes {
    bazel: bazel::ParseBudget,
}

impl Routes for BuildRoutes {
    fn serve<'a>(&'a self, call: &'a Call<'a>, body: &'a mut Payload) -> Option<Serving<'a>> {
        let path = call.request.path();
        if let Some(key) = path.strip_prefix(objects::PREFIX) {
            return match call.request.method().as_str() {
                "PROPFIND" => Some(call.propfind(key).boxed_local()),
                "MKCOL" => Some(async { call.mkcol() }.boxed_local()),
                _ => None,
            };
        }
        if let Some(hash) = path.strip_prefix(nx::PREFIX) {
            return Some(call.nx(hash, body).boxed_local());
        } else if let Some(rest) = path.strip_prefix(bazel::PREFIX) {
            return Some(call.bazel(rest, body, &self.bazel).boxed_local());
        }
        let rest = path.strip_prefix(turborepo::PREFIX)?;
        (rest.is_empty() || rest.starts_with('/')).then(|| call.turborepo(rest, body).boxed_local())
    }

    fn denial(&self, call: &Call<'_>, problem: &Problem) -> Option<HttpResponse> {
        nx::unauthorized(problem).filter(|_| call.request.path().starts_with(nx::PREFIX))
    }
}
