//! What the front ends that speak HTTP share: the server, bodies in both directions, and errors.

mod connection;
mod pinned;
mod problem;
pub(crate) mod reply;
mod sealed;
mod sendfile;
pub(crate) mod server;
pub(crate) mod target;
pub(crate) mod upload;

pub(crate) use problem::Problem;

pub(crate) type Reply = Result<actix_web::HttpResponse, Problem>;
