// The S3 endpoint: what the upstream was spared, and the requests by operation.

import { byId, figure, html, patch, table } from "./dom.js";
import { bytes, count, percent, rate } from "./format.js";

const RESULTS = ["hit", "miss", "forwarded", "denied", "invalid", "failed"];

export function drawS3(s3, recent) {
  byId("s3-card").hidden = !s3;
  if (!s3) return;
  const rows = Object.entries(s3.operations).map(([name, counts]) => [
    name,
    ...RESULTS.map((result) => count(counts[result])),
  ]);
  patch(
    byId("s3"),
    html(
      "dl",
      {},
      figure("Requests", rate(recent.rate((s) => s.s3?.requests)), `${count(s3.requests)} in all`),
      figure(
        "Requests spared",
        count(s3.spared_requests),
        `${percent(s3.spared_requests / s3.requests)} of all`,
      ),
      figure(
        "Bytes spared",
        bytes(s3.spared_bytes),
        `${percent(s3.spared_bytes / s3.sent_bytes)} of those read`,
      ),
      figure("Writes in doubt", count(s3.writes_in_doubt)),
    ),
    rows.length > 0 &&
      html("div.scrolls", { tabindex: 0 }, table(["Operation", ...RESULTS.map(heading)], rows)),
  );
}

const heading = (result) => result[0].toUpperCase() + result.slice(1);
