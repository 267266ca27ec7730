//! The routes that build tools need, beyond `/v1/objects`.

mod turborepo;
mod webdav;

use std::sync::Arc;

use actix_web::dev::Payload;
use futures::FutureExt;

use super::api::{Call, Routes, Serving, objects};
use super::{Context, FrontEnd, Parts};
use crate::config::{Result, Section};

pub(crate) struct BuildCaches;

impl FrontEnd for BuildCaches {
    fn read(&self, _: &mut Section<'_>, _: &Context) -> Result<Parts> {
        Ok(Parts { routes: vec![Arc::new(Self)], ..Parts::default() })
    }
}

impl Routes for BuildCaches {
    fn serve<'a>(&'a self, call: &'a Call<'a>, body: &'a mut Payload) -> Option<Serving<'a>> {
        let path = call.request.path();
        if let Some(key) = path.strip_prefix(objects::PREFIX) {
            return match call.request.method().as_str() {
                "PROPFIND" => Some(call.propfind(key).boxed_local()),
                "MKCOL" => Some(async { call.mkcol() }.boxed_local()),
                _ => None,
            };
        }
        let rest = path.strip_prefix(turborepo::PREFIX)?;
        (rest.is_empty() || rest.starts_with('/')).then(|| call.turborepo(rest, body).boxed_local())
    }
}
