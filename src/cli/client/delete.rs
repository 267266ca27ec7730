//! `terrace delete`.

use hyper::Method;

use super::{ClientFlags, KeyArg, describe, object_route};
use crate::console::{Result, output};

/// Remove an object from every tier
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    key: KeyArg,
    #[command(flatten)]
    options: ClientFlags,
}

pub(crate) fn run(args: Args) -> Result {
    let key = args.key.key()?;
    args.options.run(async |server| {
        server.accepted(server.call(Method::DELETE, &object_route(&key)).await?).await?;
        if args.options.json { output::print(describe(&key)) } else { Ok(()) }
    })
}
