// Polls the server, and hands its figures to the panels.

import { Refusal, get, token } from "./api.js";
import { drawCluster } from "./cluster.js";
import { badge, byId, html, patch } from "./dom.js";
import "./explain.js";
import { clock, duration } from "./format.js";
import { forgetHistory, updateHistory } from "./history.js";
import { drawOverview, troubles } from "./overview.js";
import { drawPolicies } from "./policies.js";
import { drawS3 } from "./s3.js";
import { drawTiers } from "./tiers.js";

const POLL_MS = 1000;
/** Rates are taken over this many polls, which steadies them. */
const RATE_POLLS = 5;

let polls = [];
let paused = false;
let timer;

/**
 * The time since an earlier poll. `rate(of)` is the growth per second of the count that `of` picks
 * from the stats. Until there are two polls, it is the mean since the start.
 */
function period(stats) {
  const last = polls.at(-1)?.stats ?? stats;
  const tiers = (of) => of.tiers.map((tier) => tier.name).join();
  if (stats.uptime_seconds < last.uptime_seconds || tiers(stats) !== tiers(last)) {
    polls = [];
    forgetHistory();
  }
  const [before, at] = [polls[0], performance.now()];
  polls = [...polls, { stats, at }].slice(-RATE_POLLS);
  const seconds = before ? (at - before.at) / 1000 : Math.max(stats.uptime_seconds, 1);
  return { rate: (of) => Math.max(0, of(stats) - ((before && of(before.stats)) ?? 0)) / seconds };
}

function showState(tone, text, notices = []) {
  patch(byId("state"), badge(tone, text));
  patch(
    byId("notices"),
    notices.map(([tone, text]) => html(`p.notice.${tone}`, {}, text)),
  );
  document.title = `${tone === "bad" ? `${text} · ` : ""}Terrace · ${location.host}`;
}

function draw(stats) {
  const recent = period(stats);
  const notices = troubles(stats, recent);
  const isDegraded = notices.some(([tone]) => tone === "bad");
  showState(isDegraded ? "bad" : "good", isDegraded ? "Degraded" : "Healthy", notices);
  const about = [stats.cluster?.me, `v${stats.version}`, `up ${duration(stats.uptime_seconds)}`];
  patch(byId("about"), about.filter(Boolean).join(" · "));
  byId("login").hidden = true;
  byId("board").hidden = false;
  byId("board").classList.remove("still");
  drawOverview(stats, recent);
  drawPolicies(stats);
  drawTiers(stats, recent);
  drawS3(stats.s3, recent);
  drawCluster(stats.cluster, recent);
}

function askForToken(refusal) {
  showState("plain", "Locked");
  patch(
    byId("refusal"),
    token.get() || refusal.status === 403 ? `Refused: ${refusal.message}.` : "",
  );
  byId("board").hidden = true;
  byId("login").hidden = false;
  byId("token").focus();
}

function showOutage(error) {
  const cause =
    error instanceof Refusal ? `The server said: ${error.message}.` : "The server does not answer.";
  const last = polls.at(-1);
  const age = last
    ? ` These figures are from ${clock(Date.now() - performance.now() + last.at)}.`
    : "";
  showState("bad", "Unreachable", [["bad", `${cause}${age} Trying again.`]]);
  byId("board").classList.add("still");
}

async function poll() {
  clearTimeout(timer);
  byId("forget").hidden = !token.get();
  if (paused || document.hidden) return;
  const stats = await get("v1/stats").catch((error) => error);
  if (paused) return;
  if (stats.status === 401 || stats.status === 403) return askForToken(stats);
  clearTimeout(timer);
  timer = setTimeout(poll, POLL_MS);
  if (stats instanceof Error) return showOutage(stats);
  draw(stats);
  await updateHistory(stats.tiers);
}

/** Polls now, and takes no rate across the gap. */
function resume() {
  polls = polls.filter(({ at }) => performance.now() - at < RATE_POLLS * POLL_MS);
  poll();
}

byId("pause").addEventListener("click", ({ target }) => {
  paused = !paused;
  target.setAttribute("aria-pressed", paused);
  byId("board").classList.toggle("paused", paused);
  if (paused) patch(byId("state"), badge("plain", "Paused"));
  resume();
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  byId("token").value = "";
  resume();
});

byId("forget").addEventListener("click", () => {
  token.forget();
  location.reload();
});

const applyTheme = () => (document.documentElement.style.colorScheme = byId("theme").value);
byId("theme").value = localStorage.getItem("terrace-theme") ?? "";
byId("theme").addEventListener("change", ({ target }) => {
  localStorage.setItem("terrace-theme", target.value);
  applyTheme();
});
applyTheme();

document.addEventListener("visibilitychange", resume);
poll();
