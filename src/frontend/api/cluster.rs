//! Links from other nodes, and `/v1/admin/migration`.

use std::convert::Infallible;
use std::io;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use futures::{StreamExt, TryStreamExt};
use serde::Deserialize;
use tokio_util::io::StreamReader;

use super::Call;
use crate::cluster::link::Accepted;
use crate::cluster::{Nodes, Step};
use crate::frontend::http::{Reply, upload};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Begin {
    nodes: Nodes,
}

impl Call<'_> {
    /// The link has a handshake of its own, in place of a token.
    pub(super) fn link(&self, body: &mut Payload) -> Reply {
        let cluster = self.gateway.cluster()?.clone();
        let link = Accepted::default();
        let output = link.output().map(Ok::<_, Infallible>);
        let input = StreamReader::new(body.take().map_err(io::Error::other));
        actix_web::rt::spawn(cluster.serve(link, input));
        Ok(HttpResponse::build(StatusCode::SWITCHING_PROTOCOLS).force_close().streaming(output))
    }

    pub(super) async fn migration(&self) -> Reply {
        Ok(HttpResponse::Ok().json(self.gateway.migration(&self.caller).await?))
    }

    pub(super) async fn migrate(&self, step: Step) -> Reply {
        Ok(HttpResponse::Ok().json(self.gateway.migrate(&self.caller, step).await?))
    }

    pub(super) async fn begin_migration(&self, body: &mut Payload) -> Reply {
        let Begin { nodes } = upload::json(body).await?;
        self.migrate(Step::Begin(nodes)).await
    }
}
