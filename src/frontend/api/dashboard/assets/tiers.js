// The stack of tiers.

import { badge, bar, byId, figure, html, patch, table, tierColor } from "./dom.js";
import { drawFlows } from "./flows.js";
import { bytes, count, countOf, latency, percent, rate } from "./format.js";

const ARRIVALS = { promote: "promoted", demote: "demoted", copy: "copied", migrate: "migrated" };

export function drawTiers(stats, recent) {
  const flows = stats.copies.map(({ from, to, reason }) => {
    const isSame = (copy) => copy.from === from && copy.to === to && copy.reason === reason;
    return { from, to, reason, rate: recent.rate((s) => s.copies.find(isSame)?.ok) };
  });
  const reads = recent.rate((s) => s.hits + s.misses);
  const misses = recent.rate((s) => s.misses);
  patch(
    byId("tiers"),
    stats.tiers.map((tier, id) =>
      row(tier, id, flows, reads, (of) => recent.rate((s) => s.tiers[id] && of(s.tiers[id]))),
    ),
    html(
      "li.tier.miss",
      {},
      html("h3", {}, "No tier"),
      html(
        "p.quiet",
        {},
        reads > 0
          ? `${percent(misses / reads)} of reads miss, at ${rate(misses)}`
          : "No reads just now",
      ),
    ),
  );
  drawFlows([...stats.tiers.map((tier) => tier.name), "origin"], flows);

  const copies = stats.copies.map((copy) => [
    `${copy.from} → ${copy.to}`,
    copy.reason,
    ...[copy.ok, copy.failed, copy.dropped, copy.superseded].map(count),
  ]);
  const headings = ["Tiers", "Reason", "Done", "Failed", "Dropped", "Superseded"];
  patch(byId("copies"), copies.length ? table(headings, copies) : html("p.quiet", {}, "None yet."));
}

function row(tier, id, flows, reads, rateOf) {
  const hits = rateOf((t) => t.hits);
  const kind = [
    tier.providers.length > 1 ? `${tier.type} × ${tier.providers.length}` : tier.type,
    tier.quality !== null && `quality ${tier.quality}`,
  ];
  const arrivals = flows.filter((flow) => flow.to === tier.name && flow.rate > 0);
  const activity = [
    ...arrivals.map(
      (flow) => `${rate(flow.rate)} ${ARRIVALS[flow.reason] ?? flow.reason} from ${flow.from}`,
    ),
    tier.queue_bytes >= 1 << 20 && `${bytes(tier.queue_bytes)} queued`,
    tier.journal_notes > 0 && `${count(tier.journal_notes)} changes unconfirmed`,
  ];
  return html(
    tier.up ? "li.tier" : "li.tier.down",
    { style: `--color: ${tierColor(id)}` },
    html(
      "div.title",
      {},
      html("h3", { title: tier.providers.join(", ") }, tier.name),
      html("span.quiet", {}, kind.filter(Boolean).join(" · ")),
      tier.up ? badge("good", "Up") : badge("bad", "Down"),
    ),
    fill(tier, id),
    tier.volumes.length > 1 && volumes(tier, rateOf),
    html(
      "dl",
      {},
      figure("Share of reads", percent(hits / reads)),
      figure("Hit ratio", percent(hits / rateOf((t) => t.hits + t.misses + t.errors + t.timeouts))),
      figure("Latency", latency(tier.read_seconds)),
      figure("Written", `${bytes(rateOf((t) => t.written_bytes))}/s`),
      figure("Evicted", rate(rateOf((t) => t.evictions))),
    ),
    html("p.activity.quiet", {}, activity.filter(Boolean).join(" · ") || "No copies arriving"),
  );
}

function fill({ bytes: used, capacity_bytes: capacity, objects }, id) {
  if (used === null) return html("p.fill.quiet", {}, "This store does not say how much it holds");
  const held =
    capacity === null ? `${bytes(used)}, no limit` : `${bytes(used)} of ${bytes(capacity)}`;
  return html(
    "div.fill",
    {},
    capacity !== null && bar([used / capacity, tierColor(id)]),
    html(
      "span",
      {},
      held,
      objects !== null && html("span.quiet", {}, ` · ${countOf(objects, "object")}`),
    ),
  );
}

function volumes(tier, rateOf) {
  const rows = tier.volumes.map((volume) => {
    const recent = (of) =>
      rateOf((t) => of(t.volumes.find(({ name }) => name === volume.name) ?? {}));
    const state = volume.up ? (volume.read_only ? " (read-only)" : "") : " (down)";
    return [
      volume.name + state,
      bytes(volume.bytes),
      percent((volume.bytes ?? NaN) / (volume.capacity_bytes ?? NaN)),
      rate(recent((v) => v.hits ?? 0)),
      rate(recent((v) => v.evictions ?? 0)),
    ];
  });
  const headings = ["Volume", "Used", "Full", "Hits", "Evicted"];
  return html("div.volumes.scrolls", { tabindex: 0 }, table(headings, rows));
}
