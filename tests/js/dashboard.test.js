// The dashboard in headless Chromium, against the real binary. tests/run runs these.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { after, before, test } from "node:test";

import axe from "axe-core";

import { freePort, launch, start } from "./support.js";

const PHONE = { width: 360, height: 740 };

let browser;
let demo;

before(async () => {
  [browser, demo] = await Promise.all([launch(), start(["demo", "--port", "0"])]);
});
after(() => Promise.all([browser.close(), demo.stop()]));

async function serve(t, config) {
  const server = await start(["--port", "0"], config);
  t.after(server.stop);
  return server;
}

/** Opens the dashboard. The test fails on a script error, a breach of policy or an outside request. */
async function open(t, { url }, options) {
  const page = await browser.newPage(options);
  page.setDefaultTimeout(60_000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on(
    "console",
    (line) => /Content Security|Trusted/.test(line.text()) && faults.push(line.text()),
  );
  page.on("request", (sent) => sent.url().startsWith(`${url}/`) || faults.push(sent.url()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(`${url}/`);
  return page;
}

const shows = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

async function assertAccessible(page) {
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate(() => window.axe.run());
  assert.deepEqual(
    violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}`),
    [],
  );
}

async function assertFits(page) {
  const tooWide = await page.evaluate(() => {
    const sticksOut = (element) => element.getBoundingClientRect().right > innerWidth;
    const culprit = [...document.querySelectorAll("body *")].findLast(sticksOut);
    return (
      document.documentElement.scrollWidth > innerWidth &&
      `${culprit.tagName}: ${culprit.textContent}`
    );
  });
  assert.equal(tooWide, false);
}

test("the demo shows objects moving between tiers, in light and in dark", async (t) => {
  const page = await open(t, demo, { colorScheme: "light", reducedMotion: "reduce" });
  await shows(page, ".flow.promote text", /[1-9].*\/s/);
  await shows(page, ".tier", /demoted from ssd/);
  await shows(page, ".policies li", /cascadeLive[1-9]\d?\.\d%.* a read/);
  await shows(page, ".policies li", /adaptive.*written/);
  await shows(page, ".policies li", /inclusive−[1-9][\d.]* points/);
  await shows(page, "figure", /served.*ram \d+\.\d%/);
  assert.deepEqual(await page.locator(".tier h3").allTextContents(), [
    "ram",
    "ssd",
    "archive",
    "No tier",
  ]);
  await assertAccessible(page);

  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.getByLabel("Theme").selectOption("dark");
  await page.reload();
  await shows(page, "figure", "Fill");
  assert.notEqual(await background(), light);
  await assertAccessible(page);
});

test("it fits a phone, and works by keyboard alone", async (t) => {
  const page = await open(t, demo, { viewport: PHONE, reducedMotion: "reduce" });
  await shows(page, "figure", "Fill");
  await assertFits(page);

  const hintFits = await page.locator("#key").evaluate((field) => {
    field.value = field.placeholder;
    const fits = field.scrollWidth <= field.clientWidth;
    field.value = "";
    return fits;
  });
  assert.ok(hintFits);

  await page.keyboard.press("/");
  await page.keyboard.type("absent\n");
  await shows(page, "#plan", "a read would miss");
  for (let presses = 0; !(await page.locator("figure:focus").count()); presses++) {
    assert.ok(presses < 12, "Tab never reaches a chart");
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Home");
  await shows(page, "figure:focus figcaption", /\d\d:\d\d:\d\d/);
});

test("keys are shown as text, and any key can be found and explained", async (t) => {
  const server = await serve(t, "");
  const markup = `<img src=x onerror=alert(1)>&amp;"/../${"x".repeat(200)}`;
  for (const path of [encodeURIComponent(markup), "%FF%00"]) {
    await fetch(`${server.url}/v1/objects/${path}`, { method: "PUT", body: "body" });
  }
  const page = await open(t, server, { viewport: PHONE });
  for (const [part, key] of [
    ["<img", markup],
    ["\ufffd", "%FF%00"],
  ]) {
    await page.getByLabel("Key", { exact: true }).fill("");
    await page.getByRole("button", { name: "Find" }).click();
    await page.locator("button.key", { hasText: part }).click();
    await shows(page, "#plan", "would be served by ram");
    assert.equal(await page.locator("p.key").textContent(), key);
    assert.equal(await page.locator("main img").count(), 0);
    await assertFits(page);
  }
});

test("it asks for a token, refuses a wrong one and forgets the right one", async (t) => {
  const secret = "the-right-token-of-this-test";
  const server = await serve(t, `[[access.token]]\nsecret = '${secret}'\nallow = ['read']`);
  assert.equal((await fetch(`${server.url}/v1/history`)).status, 401);
  const page = await open(t, server);
  await shows(page, "#token:focus");
  await page.keyboard.type("wrong\n");
  await shows(page, "#refusal", "Refused");
  await assertAccessible(page);
  await page.keyboard.type(`${secret}\n`);
  await shows(page, "#state", "Healthy");
  await page.reload();
  await shows(page, ".tier", "ram");
  await page.getByRole("button", { name: "Forget token" }).click();
  await shows(page, "#state", "Locked");
});

test("it says when a tier is down, and when the server is", async (t) => {
  const server = await serve(
    t,
    `provider = [
       { name = "ram", type = "memory", quality = 2 },
       { name = "far", type = "redis", quality = 1, url = "redis://127.0.0.1:${await freePort()}" },
     ]`,
  );
  for (const key of "abcde") await fetch(`${server.url}/v1/objects/${key}`);
  const page = await open(t, server);
  await shows(page, ".notice", "Tier far is down");
  assert.match(await page.title(), /^Degraded/);
  await assertAccessible(page);
  await server.stop();
  await shows(page, ".notice", "These figures are from");
});

test("it shows what the S3 endpoint spared its upstream", async (t) => {
  const upstream = createServer((_, reply) => reply.setHeader("etag", '"1"').end("x".repeat(2048)));
  await once(upstream.listen(0, "127.0.0.1"), "listening");
  t.after(() => upstream.close().closeAllConnections());
  const listen = `127.0.0.1:${await freePort()}`;
  const endpoint = `http://127.0.0.1:${upstream.address().port}`;
  const server = await serve(
    t,
    `s3 = { listen = "${listen}", endpoint = "${endpoint}", buckets = "*", anonymous = true }`,
  );
  for (let read = 0; read < 4; read++) {
    await (await fetch(`http://${listen}/lake/key`)).text();
    await fetch(`${server.url}/v1/admin/drain`, { method: "POST" });
  }
  const page = await open(t, server, { viewport: PHONE, reducedMotion: "reduce" });
  await shows(page, "#s3", /Requests spared375\.0% of all.*Bytes spared6 KiB.*GetObject310/);
  await assertAccessible(page);
  await assertFits(page);
});

test("it follows a cluster through a migration that sticks and a node that dies", async (t) => {
  const [a, b] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  async function node(me, address, nodes, capacity) {
    const server = await start(
      [],
      `http.listen = "${address}"
       provider = [{ type = "memory", capacity = "${capacity}", eviction = "none" }]
       cluster = { me = "${me}", secret = "a secret for tests", nodes = { ${nodes} } }`,
    );
    t.after(server.stop);
    return server;
  }
  const first = await node("a", a, `a = "${a}"`, "8MiB");
  const tooSmall = await node("b", b, `a = "${a}", b = "${b}"`, "64KiB");
  for (let key = 0; key < 100; key++) {
    await fetch(`${first.url}/v1/objects/${key}`, { method: "PUT", body: "x".repeat(4000) });
  }
  const page = await open(t, first, { viewport: PHONE, reducedMotion: "reduce" });
  await shows(page, "#cluster", /100% of keys · this node.*No migration is running/);

  const body = JSON.stringify({ nodes: { a, b } });
  await fetch(`${first.url}/v1/admin/migration/begin`, { method: "POST", body });
  await shows(page, ".nodes li", /bUp.*joining/);
  await shows(page, ".migration", /Running.*[1-9]\d* of \d+ objects moved/);
  await shows(page, ".notice", /migration is held up.*the tier is full/);
  await assertAccessible(page);
  await assertFits(page);
  await tooSmall.stop();
  await shows(page, ".notice", "Node b is down");
});

test("one object is counted in the singular", async (t) => {
  const server = await serve(t, "");
  await fetch(`${server.url}/v1/objects/only`, { method: "PUT", body: "x" });
  await shows(await open(t, server), ".tier", /· 1 object(?!s)/);
});
