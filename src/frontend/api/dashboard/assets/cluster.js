// The cluster's nodes, and its migration.

import { badge, bar, byId, figure, html, patch } from "./dom.js";
import { bytes, count, countOf, list, percent, rate } from "./format.js";

const HEALTH = { up: ["good", "Up"], down: ["bad", "Down"], disagrees: ["bad", "Disagrees"] };
const KINDS = {
  change: "Moving to a new list of nodes",
  abort: "Undoing a migration",
  return: "Handing keys back to a node",
};

export function drawCluster(cluster, recent) {
  byId("cluster-card").hidden = !cluster;
  if (!cluster) return;
  patch(
    byId("cluster"),
    html(
      "dl",
      {},
      figure("Membership", cluster.membership),
      figure("Epoch", count(cluster.epoch)),
      figure("Forwarded", rate(recent.rate((s) => s.cluster?.forwarded))),
      figure("Hot-key hits", rate(recent.rate((s) => s.cluster?.hot_hits))),
      figure("Hot keys held", bytes(cluster.hot_bytes)),
    ),
    html(
      "ul.nodes",
      {},
      cluster.nodes.map((member) => node(member, cluster.me)),
    ),
    migration(cluster.migration),
  );
}

function node({ label, address, health, role, share }, me) {
  const about = [
    `${percent(share)} of keys`,
    role !== "member" && role,
    label === me && "this node",
  ];
  return html(
    "li",
    {},
    html(
      "div.title",
      {},
      html("h3", {}, label),
      badge(...(HEALTH[health] ?? ["plain", "Unknown"])),
    ),
    html("p.quiet", {}, address),
    bar([share, "var(--accent)"]),
    html("p", {}, about.filter(Boolean).join(" · ")),
  );
}

function migration({ state, kind, total, moved, bytes: size, waiting_for: awaited }) {
  const done = `${count(moved)} of ${countOf(total, "object")} moved, ${bytes(size)}`;
  if (state !== "running") {
    return html("p.quiet", {}, "No migration is running.", kind && ` In the last one, ${done}.`);
  }
  return html(
    "div.migration",
    {},
    html("div.title", {}, html("h3", {}, KINDS[kind] ?? "Migrating"), badge("accent", "Running")),
    bar([total ? moved / total : 0, "var(--accent)"]),
    html("p.quiet", {}, `${done}.`, awaited.length > 0 && ` Waiting for ${list(awaited)}.`),
  );
}
