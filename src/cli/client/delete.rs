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
        if args.key.key.as_encoded_bytes().contains(&b'*') {
            let hint =
                "only a key with a real * in it was deleted; for a prefix, use `terrace purge`";
            output::note(hint);
        }
        if args.options.json { output::print(describe(&key)) } else { Ok(()) }
    })
}
