// The live policy beside its shadows.

import { badge, bar, byId, html, patch, tierColor } from "./dom.js";
import { bytes, countOf, latency, percent } from "./format.js";

export function drawPolicies({ policy, notes, shadows }) {
  const live = shadows.find((row) => row.live);
  const alone = [
    html("p", {}, html("strong", {}, policy), " ", badge("accent", "Live")),
    html(
      "p.quiet",
      {},
      "Add a ",
      html("code", {}, "[[shadow]]"),
      " to the config to score another policy on this traffic. It stores nothing.",
    ),
  ];
  patch(
    byId("policies"),
    live
      ? comparison(
          live,
          shadows.filter((row) => !row.live),
        )
      : alone,
    notes.length > 0 &&
      html(
        "ul.notes",
        {},
        notes.map((note) => html("li", {}, note)),
      ),
  );
}

function comparison(live, others) {
  const sampled = live.sample_rate < 1 ? `, from ${percent(live.sample_rate)} of keys` : "";
  return [
    html(
      "ul.policies",
      {},
      [live, ...others].map((policy) => row(policy, live)),
    ),
    html(
      "p.quiet",
      {},
      `Scored alike on ${countOf(live.requests, "read")}${sampled}. A badge compares the hit ratio with the live policy’s, and bars show the hits by tier.`,
    ),
  ];
}

function row(policy, live) {
  const written = policy.tiers.reduce((total, tier) => total + tier.bytes_written, 0);
  const lead = Math.round((policy.hit_ratio - live.hit_ratio) * 1000) / 10;
  const standing = lead
    ? badge(lead > 0 ? "good" : "plain", `${lead > 0 ? "+" : "−"}${Math.abs(lead)} points`)
    : badge("plain", "Same hit ratio");
  const figures = [
    `${percent(policy.byte_hit_ratio)} of bytes`,
    policy.mean_latency_seconds !== null && `${latency(policy.mean_latency_seconds)} a read`,
    `${bytes(written)} written`,
  ];
  const name = policy.live ? policy.policy : policy.name;
  return html(
    "li",
    {
      title: policy.tiers
        .map(
          (tier) =>
            `${tier.name}: ${percent(tier.hit_ratio)} of reads, ${bytes(tier.bytes_written)} written`,
        )
        .join("\n"),
    },
    html(
      "div.title",
      {},
      html("strong", {}, name),
      name !== policy.policy && html("span.quiet", {}, policy.policy),
      policy.live ? badge("accent", "Live") : standing,
      html("span.score", {}, percent(policy.hit_ratio)),
    ),
    bar(...policy.tiers.map((tier, id) => [tier.hit_ratio, tierColor(id)])),
    html("p.quiet", {}, figures.filter(Boolean).join(" · ")),
  );
}
