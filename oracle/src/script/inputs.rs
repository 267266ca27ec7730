//! What a script is shown.

use rhai::{Dynamic, INT, Map};

use crate::{Op, Request, View};

/// `request`, the name of the tier that evicts if there is one, and `tiers`.
pub(super) fn arguments(
    request: &Request<'_>,
    reads: u32,
    from: Option<usize>,
    view: &dyn View,
) -> Vec<Dynamic> {
    let topology = view.topology();
    let described = object([
        ("op", if request.op == Op::Read { "read" } else { "write" }.into()),
        ("key", String::from_utf8_lossy(request.key).into_owned().into()),
        ("hash", whole(request.key_hash >> 1)),
        ("size", optional(request.size.map(whole))),
        ("ttl", optional(request.ttl.map(|ttl| ttl.as_secs_f64()))),
        ("reads", whole(reads.into())),
        ("now", request.now.as_secs_f64().into()),
    ]);
    let tiers = topology.tiers().iter().enumerate().map(|(rank, tier)| {
        let open = topology.pick(rank, request);
        let id = open.or(tier.volumes.iter().next()).unwrap_or_default();
        let volume = &topology.volumes()[id];
        let latency = view.latency(id).or(volume.figures.latency);
        let fits = request.size.is_none_or(|size| size <= volume.max_object_size);
        let state = object([
            ("name", tier.name.clone().into()),
            ("rank", whole(rank as u64)),
            ("type", volume.kind.clone().into()),
            ("quality", optional(tier.quality.map(INT::from))),
            ("provider", volume.name.clone().into()),
            ("capacity", optional(volume.capacity.map(whole))),
            ("present", optional(view.presence(id))),
            ("healthy", view.is_healthy(id).into()),
            ("writable", (open.is_some() && fits && !volume.read_only).into()),
            ("fill", optional(view.fill(id))),
            ("latency", optional(latency.map(|time| time.as_secs_f64()))),
        ]);
        (tier.name.as_str().into(), state)
    });
    let from = from.map(|volume| topology.tiers()[topology.tier_of(volume)].name.clone().into());
    [Some(described), from, Some(tiers.collect::<Map>().into())].into_iter().flatten().collect()
}

fn object<const N: usize>(fields: [(&str, Dynamic); N]) -> Dynamic {
    fields.into_iter().map(|(name, value)| (name.into(), value)).collect::<Map>().into()
}

fn whole(number: u64) -> Dynamic {
    INT::try_from(number).unwrap_or(INT::MAX).into()
}

fn optional(value: Option<impl Into<Dynamic>>) -> Dynamic {
    value.map_or(Dynamic::UNIT, Into::into)
}
