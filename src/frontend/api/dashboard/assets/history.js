// The charts of recent history, from the server's samples.

import { get } from "./api.js";
import { chart, timeAt } from "./chart.js";
import { byId, html, patch, tierColor } from "./dom.js";
import { latency, percent, rate } from "./format.js";

const SPAN_MS = { "5m": 300_000, "1h": 3_600_000, "24h": 86_400_000 };
const GAP = 24;

const charts = byId("charts");
let span = "5m";
let samples = [];
let tiers = [];
let view;
/** The time that the pointer or the arrow keys have chosen. */
let cursor;

export function forgetHistory() {
  samples = [];
}

export async function updateHistory(latestTiers = tiers) {
  const known = samples;
  const reply = await get(`v1/history?span=${span}&after=${known.at(-1)?.time ?? 0}`).catch(
    () => null,
  );
  // The poll of the stats reports an outage.
  if (!reply || known !== samples) return;
  tiers = latestTiers;
  const all = [...known, ...reply.samples];
  samples = all.filter(({ time }) => time >= all.at(-1).time - SPAN_MS[span]);
  draw();
}

function describe() {
  const steps = samples.slice(1).map((now, index) => [samples[index], now]);
  const growth = ([before, now], of) => of(now) - of(before);
  const share = (of) =>
    steps.map((step) => growth(step, of) / growth(step, (s) => s.hits + s.misses));
  const perSecond = (of) =>
    steps.map((step) => (1000 * growth(step, of)) / growth(step, (s) => s.time));
  const byTier = (values) =>
    tiers.map((tier, id) => ({ name: tier.name, color: tierColor(id), values: values(id, tier) }));
  const misses = { name: "miss", color: "var(--miss)", values: share((s) => s.misses) };
  const requests = [
    { name: "reads", color: "var(--text)", values: perSecond((s) => s.hits + s.misses) },
    { name: "writes", color: "var(--demote)", values: perSecond((s) => s.writes) },
    { name: "deletes", color: "var(--quiet)", values: perSecond((s) => s.deletes) },
  ];
  const served = byTier((id) => share((s) => s.tiers[id]?.hits));
  const latencies = byTier((id) => steps.map(([, now]) => now.tiers[id]?.read_seconds));
  const fills = byTier((id, tier) =>
    steps.map(([, now]) => (now.tiers[id]?.bytes ?? NaN) / tier.capacity_bytes),
  );
  return [
    {
      title: "Reads, by the tier that served",
      series: [...served, misses],
      format: percent,
      scale: "stacked",
    },
    { title: "Requests", series: requests, format: rate, scale: "linear" },
    { title: "Read latency", series: latencies, format: latency, scale: "log" },
    {
      title: "Fill",
      series: fills.filter((_, id) => tiers[id].capacity_bytes),
      format: percent,
      scale: "fraction",
    },
  ];
}

function draw() {
  if (samples.length < 2) {
    view = undefined;
    return patch(
      charts,
      html("p.quiet", {}, "The server has not run for long enough to draw this span."),
    );
  }
  const times = samples.slice(1).map(({ time }) => time);
  const end = times.at(-1);
  // A young server's few samples fill more of the width.
  const start = Math.min(times[0], end - SPAN_MS[span] / 10);
  const columns = [4, 2, 1].find((count) => count === 1 || charts.clientWidth / count > 300);
  charts.style.gridTemplateColumns = `repeat(${columns}, minmax(0, 1fr))`;
  charts.style.gap = `${GAP}px`;
  const width = (charts.clientWidth + GAP) / columns - GAP;
  const distances = times.map((time) => Math.abs(time - cursor));
  const chosen = cursor === undefined ? undefined : distances.indexOf(Math.min(...distances));
  view = { width, start, end, times, chosen };
  patch(
    charts,
    describe().map((description) => chart(description, view)),
  );
}

function choose(time) {
  cursor = time;
  draw();
}

charts.addEventListener("pointermove", ({ target, clientX }) => {
  const figure = target.closest("figure");
  choose(figure && view ? timeAt(clientX - figure.getBoundingClientRect().left, view) : undefined);
});
charts.addEventListener("pointerleave", () => choose(undefined));
charts.addEventListener("focusout", () => choose(undefined));
charts.addEventListener("keydown", (event) => {
  const move = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
  if (!move || !view) return;
  event.preventDefault();
  const last = view.times.length - 1;
  choose(view.times[Math.min(Math.max((view.chosen ?? last) + move, 0), last)]);
});
window.addEventListener("resize", draw);

byId("spans").addEventListener("click", ({ target, currentTarget }) => {
  if (!target.value) return;
  span = target.value;
  for (const button of currentTarget.children)
    button.setAttribute("aria-pressed", button === target);
  forgetHistory();
  updateHistory();
});
