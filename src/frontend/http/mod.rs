//! What the front ends that speak HTTP share: the server, bodies in both directions, and errors.

mod connection;
mod dispatch;
mod fairness;
mod input;
mod output;
mod pinned;
mod problem;
pub(crate) mod reply;
mod request;
mod sealed;
mod sendfile;
pub(crate) mod server;
pub(crate) mod target;
pub(crate) mod upload;

pub(crate) use problem::Problem;
pub(crate) use reply::Response;
pub(crate) use request::Request;

pub(crate) type Reply = Result<actix_web::HttpResponse, Problem>;
