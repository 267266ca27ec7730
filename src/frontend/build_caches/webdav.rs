//! As much of WebDAV (RFC 4918) as sccache needs: it makes sure of a folder before each PUT.
//!
//! Keys have no folders, so every path that ends in a slash is one, and making it does nothing.

use std::time::SystemTime;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::HeaderName;
use terrace_tiers::{Timestamp, Want};

use crate::frontend::api::{Call, objects};
use crate::frontend::http::{Problem, Reply, target};

const DEPTH: HeaderName = HeaderName::from_static("depth");

impl Call<'_> {
    pub(super) async fn propfind(&self, path: &str) -> Reply {
        let (kind, modified) = if path.is_empty() || path.ends_with('/') {
            if self.header(&DEPTH).as_deref() != Some("0") {
                return Err(Problem::bad_request(
                    "folders cannot be listed; send Depth: 0, or GET /v1/objects?prefix=",
                ));
            }
            ("<resourcetype><collection/></resourcetype>".to_owned(), SystemTime::UNIX_EPOCH)
        } else {
            let head = self.find(&target::key(path)?, Want::Head).await?.head;
            let kind = format!("<resourcetype/><getcontentlength>{}</getcontentlength>", head.size);
            (kind, SystemTime::UNIX_EPOCH + head.version.time.since(Timestamp(0)))
        };
        let href = format!("{}{}", objects::PREFIX, escape(path));
        let modified = httpdate::fmt_http_date(modified.min(SystemTime::now()));
        Ok(HttpResponse::MultiStatus().content_type("application/xml; charset=utf-8").body(
            format!(
                "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n\
             <multistatus xmlns=\"DAV:\"><response><href>{href}</href><propstat>\
             <prop>{kind}<getlastmodified>{modified}</getlastmodified></prop>\
             <status>HTTP/1.1 200 OK</status></propstat></response></multistatus>\n"
            ),
        ))
    }

    pub(super) fn mkcol(&self) -> Reply {
        Ok(HttpResponse::new(StatusCode::CREATED))
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
