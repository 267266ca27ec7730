// The box that explains a key, and finds keys by their start.

import { Refusal, get } from "./api.js";
import { badge, byId, html, patch, swatch, table, tierColor } from "./dom.js";
import { bytes, list } from "./format.js";

const FOUND_KEYS = 6;
/** A page of a listing may be empty before the end. */
const MAX_PAGES = 4;
const VERDICTS = {
  READ: "Tried, and never given a copy",
  WRITE: "Not tried, and given a copy of a hit",
  RW: "Tried, and given a copy if it lacks one",
  NO_SALE: "Left alone",
};

let question = 0;

/** Shows what `ask` gives, unless another question was put meanwhile. */
async function answer(ask) {
  const mine = ++question;
  const shown = await ask().catch((error) => {
    const cause = error instanceof Refusal ? error.message : "the server does not answer";
    return html("p.notice.bad", {}, `No answer: ${cause}.`);
  });
  if (mine === question) patch(byId("plan"), shown);
}

function typedPath() {
  const path = encodeURIComponent(byId("key").value.toWellFormed());
  return byId("encoded").checked ? path.replaceAll("%25", "%") : path;
}

async function explain() {
  const [key, path] = [byId("key").value, typedPath()];
  if (!key) return find();
  if (/^(\.|%2e){1,2}$/i.test(path)) {
    return html(
      "p.quiet",
      {},
      "A browser cannot ask for this key. Use ",
      html("code", {}, "terrace explain"),
      ".",
    );
  }
  const plan = await get(`v1/explain/${path}${byId("probe").checked ? "?probe=1" : ""}`);
  const rows = plan.tiers.map((tier, id) => [
    [swatch(tierColor(id)), tier.name, tier.provider !== tier.name && ` (${tier.provider})`],
    plan.order.indexOf(tier.name) + 1 || "–",
    html("code", { title: VERDICTS[tier.verdict] }, tier.verdict),
    tier.present
      ? badge("good", "Yes")
      : html("span.quiet", {}, tier.present === null ? "Unknown" : "No"),
  ]);
  return [
    html("p.key", {}, html("bdi", {}, key)),
    html("p", {}, outcome(plan)),
    plan.origin ? html("p", {}, originCopy(plan.origin)) : [],
    table(["Tier", "Tried", "Verdict", "Has it"], rows),
  ];
}

function originCopy({ name, state, fresh_seconds, blocks, blocks_held }) {
  const states = {
    absent: "Nothing from it is cached.",
    stored: "A stored object hides it.",
    missing: "Its 404 is remembered.",
    stale: "The copy is stale, so a read would ask it first.",
    fresh: `The copy ${fresh_seconds === null ? "never goes stale" : `is fresh for ${fresh_seconds} s`}.`,
  };
  const held = blocks ? ` The tiers hold ${blocks_held} of its ${blocks} blocks.` : "";
  return `The origin is ${name}. ${states[state]}${held}`;
}

function outcome({ order, tiers, moving_from, origin }) {
  const tried = order.map((name) => tiers.find((tier) => tier.name === name));
  const first = tried.findIndex((tier) => tier.present !== false);
  if (first < 0 && moving_from)
    return `The key is migrating, so a read would ask ${moving_from}, which may have it.`;
  if (first < 0 && origin) return "No tier that is tried has it, so a read would ask the origin.";
  if (first < 0) return "No tier that is tried has it, so a read would miss.";
  if (tried[first].present === null)
    return `A read would ask ${tried[first].name}, which may have it.`;
  const lacking = tiers.filter(
    (tier) =>
      tier.verdict === "WRITE" || (tier.verdict === "RW" && tried.slice(0, first).includes(tier)),
  );
  const copies = lacking.length ? `, and offered to ${list(lacking.map((tier) => tier.name))}` : "";
  return `A read would be served by ${tried[first].name}${copies}.`;
}

async function find() {
  const route = `v1/objects?limit=${FOUND_KEYS}&prefix=${typedPath()}`;
  let page = await get(route);
  for (let pages = 1; !page.objects.length && page.cursor && pages < MAX_PAGES; pages++) {
    page = await get(`${route}&cursor=${page.cursor}`);
  }
  if (!page.objects.length) return html("p.quiet", {}, "Found no key that starts with this.");
  const item = ({ key, path, size }) =>
    html(
      "li",
      {},
      html("button.key", { type: "button", value: path }, html("bdi", {}, key)),
      html("span.quiet", {}, bytes(size)),
    );
  return html("ul.found", {}, page.objects.map(item));
}

/** The key as text, if an input field can hold it. */
function typeable(path) {
  try {
    return /%(0.|1.|7F)/i.test(path) ? undefined : decodeURIComponent(path);
  } catch {
    return undefined;
  }
}

patch(
  byId("plan"),
  html("p.quiet", {}, "See which tiers hold a key, and the verdict that each gets for a read."),
  html(
    "dl.glossary.quiet",
    {},
    Object.entries(VERDICTS).map(([verdict, meaning]) => [
      html("dt", {}, html("code", {}, verdict)),
      html("dd", {}, meaning),
    ]),
  ),
);

byId("explain").addEventListener("submit", (event) => {
  event.preventDefault();
  answer(explain);
});

byId("find").addEventListener("click", () => answer(find));

byId("plan").addEventListener("click", ({ target }) => {
  const path = target.closest("button")?.value;
  if (!path) return;
  byId("key").value = typeable(path) ?? path;
  byId("encoded").checked = typeable(path) === undefined;
  byId("key").focus();
  answer(explain);
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input:not([type=checkbox]), select")) return;
  event.preventDefault();
  byId("key").select();
});
