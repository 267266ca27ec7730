// A real Terrace process, and headless Chromium.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";

const ROOT = resolve(import.meta.dirname, "../..");
const BINARY = process.env.TERRACE_BINARY ?? join(ROOT, "target/debug/terrace");

/** Runs `terrace ARGS` in a new folder, with `config` as its config if there is one. */
export async function start(args, config) {
  const folder = mkdtempSync(join(tmpdir(), "terrace-"));
  if (config !== undefined) {
    writeFileSync(join(folder, "terrace.toml"), config);
    args = [...args, "--config", "terrace.toml"];
  }
  const child = spawn(BINARY, [...args, "--log-level", "error"], {
    cwd: folder,
    stdio: ["ignore", "pipe", "inherit"],
    env: { ...process.env, TMPDIR: folder },
  });
  const ended = once(child, "exit");
  const [line] = await Promise.race([once(createInterface(child.stdout), "line"), ended]);
  const url = String(line).match(/http:\S+/)?.[0];
  if (!url) throw new Error(`terrace ${args.join(" ")} did not start`);
  async function stop() {
    child.kill("SIGKILL");
    await ended;
    rmSync(folder, { recursive: true, force: true });
  }
  return { url, stop };
}

export function launch() {
  // Debian's launcher script works only once it is installed, so an unpacked one is passed over.
  const folders = [
    join(ROOT, "target/tools/usr/lib/chromium"),
    ...process.env.PATH.split(delimiter),
  ];
  const found = folders.map((folder) => join(folder, "chromium")).find(existsSync);
  return chromium.launch({
    executablePath: process.env.CHROMIUM ?? found,
    args: [
      "--disable-gpu",
      "--disable-quic",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ],
  });
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}
