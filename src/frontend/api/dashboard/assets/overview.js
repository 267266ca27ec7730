// The headline figures, and what needs attention.

import { byId, figure, patch } from "./dom.js";
import { bytes, count, countOf, percent, rate } from "./format.js";

const sum = (items, of) => items.reduce((total, item) => total + (of(item) ?? 0), 0);

export function drawOverview(stats, recent) {
  const reads = recent.rate((s) => s.hits + s.misses);
  const bounded = stats.tiers.filter((tier) => tier.capacity_bytes !== null);
  patch(
    byId("overview"),
    figure(
      "Hit ratio",
      percent(recent.rate((s) => s.hits) / reads),
      stats.hit_ratio === null ? "No reads yet" : `${percent(stats.hit_ratio)} since the start`,
    ),
    figure("Reads", rate(reads), `${count(stats.hits + stats.misses)} in all`),
    figure(
      "Writes",
      rate(recent.rate((s) => s.writes)),
      `${count(stats.writes)} in all, ${count(stats.deletes)} deletes`,
    ),
    figure(
      "Stored",
      bytes(sum(stats.tiers, (tier) => tier.bytes)),
      bounded.length > 0 && `${bytes(sum(bounded, (tier) => tier.capacity_bytes))} of capacity`,
    ),
    stats.origins ? originFigure(stats.origins) : [],
  );
}

function originFigure({ served_bytes, fetched_bytes, requests }) {
  return figure(
    "Served for origins",
    bytes(served_bytes),
    `${bytes(fetched_bytes)} fetched, in ${count(requests)} requests`,
  );
}

/** What an operator should know now, as `[tone, sentence]` pairs. */
export function troubles(stats, recent) {
  const found = [];
  stats.tiers.forEach((tier, id) => {
    const failing = recent.rate((s) => s.tiers[id]?.errors + s.tiers[id]?.timeouts);
    const lost = (s) =>
      sum(s.copies, (copy) => (copy.to === tier.name ? copy.failed + copy.dropped : 0));
    if (!tier.up) {
      found.push([
        "bad",
        `Tier ${tier.name} is down. Terrace takes it back when it answers; the log has the cause.`,
      ]);
    } else if (failing > 0) {
      found.push([
        "warn",
        `Reads of ${tier.name} are failing, at ${rate(failing)}. The log has the cause.`,
      ]);
    } else if (recent.rate(lost) > 0) {
      found.push([
        "warn",
        `Copies to ${tier.name} are failing or being dropped, at ${rate(recent.rate(lost))}.`,
      ]);
    }
    for (const { name } of tier.volumes.filter((volume) => volume.hiding)) {
      found.push([
        "warn",
        `${name} missed changes, so its older objects are hidden. "terrace trust ${name}" serves them again.`,
      ]);
    }
    if (tier.corrupt > 0) {
      found.push([
        "warn",
        `Tier ${tier.name} has had ${countOf(tier.corrupt, "damaged object")}. Check its storage.`,
      ]);
    }
  });
  if (stats.restart_needed.length > 0) {
    found.push(["warn", `A restart is needed to apply ${stats.restart_needed.join(", ")}.`]);
  }
  for (const { label, health } of stats.cluster?.nodes ?? []) {
    if (health === "down") found.push(["bad", `Node ${label} is down.`]);
    if (health === "disagrees")
      found.push(["bad", `Node ${label} has another list of nodes than this one.`]);
  }
  const stuck = stats.cluster?.migration.error;
  if (stuck) found.push(["warn", `The migration is held up. Node ${stuck}.`]);
  return found;
}
