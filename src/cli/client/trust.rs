//! `terrace trust`.

use hyper::Method;

use super::{ClientFlags, encode};
use crate::console::{Result, output};

/// Serve again what is hidden in a provider that missed a run
///
/// Whatever was replaced or deleted while the provider was away comes back with it.
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// The provider's name
    provider: String,
    #[command(flatten)]
    options: ClientFlags,
}

pub(in crate::cli) fn run(args: Args) -> Result {
    args.options.run(async |server| {
        let route = format!("/v1/admin/trust?provider={}", encode(args.provider.as_bytes()));
        server.accepted(server.call(Method::POST, &route).await?).await?;
        let done = serde_json::json!({ "provider": args.provider });
        if args.options.json { output::print(done) } else { Ok(()) }
    })
}
