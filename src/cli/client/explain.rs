//! `terrace explain`.

use super::{ClientFlags, KeyArg, encode};
use crate::console::Result;
use crate::console::output::{self, optional, printable};
use crate::engine::{Explanation, OriginCopy, OriginState};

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
        let origin = plan.origin.as_ref().map(describe_origin);
        let mut notes = origin.iter().chain(&plan.notes).chain(&moving);
        notes.try_for_each(|note| output::print(printable(note)))
    })
}

fn describe_origin(copy: &OriginCopy) -> String {
    let span = |seconds| humantime::format_duration(std::time::Duration::from_secs(seconds));
    let state = match (copy.state, copy.fresh_seconds) {
        (OriginState::Absent, _) => "Nothing from it is cached.".to_owned(),
        (OriginState::Stored, _) => "A stored object hides it.".to_owned(),
        (OriginState::Missing, _) => "Its 404 is remembered.".to_owned(),
        (OriginState::Stale, _) => "The copy is stale, so a read would ask it.".to_owned(),
        (OriginState::Fresh, Some(left)) => format!("The copy is fresh for {}.", span(left)),
        (OriginState::Fresh, None) => "The copy never goes stale.".to_owned(),
    };
    let blocks = copy.blocks_held.zip(copy.blocks).map(|(held, all)| {
        format!(" The tiers hold {held} of its {all} blocks ({}%).", held * 100 / all.max(1))
    });
    format!("The origin is {}. {state}{}", copy.name, blocks.unwrap_or_default())
}
