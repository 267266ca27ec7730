//! `terrace explain`.

use super::{ClientFlags, KeyArg, encode};
use crate::console::Result;
use crate::console::output::{self, optional, printable};
use crate::engine::Explanation;

/// Show what a read of a key would do, changing nothing
#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    key: KeyArg,
    /// Ask remote stores whether they have the key
    #[arg(long)]
    probe: bool,
    #[command(flatten)]
    options: ClientFlags,
}

pub(crate) fn run(args: Args) -> Result {
    let query = if args.probe { "?probe=1" } else { "" };
    let route = format!("/v1/explain/{}{query}", encode(args.key.key()?.as_bytes()));
    args.options.run(async |server| {
        let (json, plan) = server.fetch::<Explanation>(&route).await?;
        if args.options.json {
            return output::print(json);
        }
        let order =
            if plan.order.is_empty() { "no tier".into() } else { plan.order.join(", then ") };
        output::print(printable(&format!("Policy {} reads {order}.", plan.policy)))?;
        let rows = plan.tiers.into_iter().map(|tier| {
            let present = tier.present.map_or("unknown", |is| if is { "yes" } else { "no" });
            [tier.name, optional(tier.quality), tier.provider, tier.verdict, present.to_owned()]
        });
        output::table(["TIER", "QUALITY", "PROVIDER", "VERDICT", "PRESENT"], rows)?;
        let moving = plan.moving_from.map(|node| {
            format!("The key is migrating, so a read would first take any copy that {node} has.")
        });
        plan.notes.iter().chain(&moving).try_for_each(|note| output::print(printable(note)))
    })
}
