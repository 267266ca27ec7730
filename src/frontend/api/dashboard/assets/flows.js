// The arrows beside the stack: copies going up on its left, and down on its right.

import { byId, patch, svg } from "./dom.js";
import { rate } from "./format.js";

const CORNER = 9;
const HEAD = 8;
/** An arrow stays this long after its last copy, so that the layout does not jump. */
const LINGER_MS = 30_000;

const lastSeen = new Map();
let latest = [[], []];

new ResizeObserver(() => requestAnimationFrame(() => drawFlows(...latest))).observe(byId("stack"));

/** `names` has one name for each row of the stack. */
export function drawFlows(names, flows) {
  latest = [names, flows];
  const arrows = flows
    .filter(isRecent)
    .map((flow) => ({ ...flow, start: names.indexOf(flow.from), end: names.indexOf(flow.to) }))
    .filter(({ start, end }) => start >= 0 && end >= 0 && start !== end)
    .sort((a, b) => Math.abs(a.start - a.end) - Math.abs(b.start - b.end));
  const sides = [arrows.filter((a) => a.end < a.start), arrows.filter((a) => a.end > a.start)];
  const lanes = sides.map(assignLanes);

  const stack = byId("stack");
  const hasLabels = stack.clientWidth > 480 + 50 * (lanes[0] + lanes[1]);
  const laneWidth = hasLabels ? 50 : 9;
  const gutter = (count) => (count ? count * laneWidth + 12 : 0);
  stack.style.paddingInline = `${gutter(lanes[0])}px ${gutter(lanes[1])}px`;

  const frame = stack.getBoundingClientRect();
  const rows = [...byId("tiers").children].map((row) => row.getBoundingClientRect());
  const busiest = Math.max(...arrows.map((arrow) => arrow.rate), 1);
  const drawn = sides.flatMap((side, isDown) =>
    side.map((arrow) => {
      const outwards = isDown ? 1 : -1;
      const edge = rows[0][isDown ? "right" : "left"] - frame.left;
      // Outer lanes meet a row nearer its middle, so that arrows from one side do not cross.
      const meet = (row, other) => {
        const reach = (0.36 * (lanes[isDown] - arrow.lane)) / (lanes[isDown] + 0.5);
        return (
          rows[row].top - frame.top + rows[row].height * (0.5 + Math.sign(other - row) * reach)
        );
      };
      const x = edge + outwards * (12 + laneWidth * (arrow.lane + 0.5));
      const width = 1.5 + (hasLabels ? 3 : 1.5) * Math.sqrt(arrow.rate / busiest);
      return shape(
        arrow,
        { edge, x, outwards, width, hasLabels },
        meet(arrow.start, arrow.end),
        meet(arrow.end, arrow.start),
      );
    }),
  );
  patch(byId("flows"), drawn);
}

function isRecent({ from, to, reason, rate }) {
  const name = [from, to, reason].join(" ");
  if (rate > 0) lastSeen.set(name, performance.now());
  return performance.now() - lastSeen.get(name) < LINGER_MS;
}

/** Gives each arrow the innermost lane that is free along its way, and counts the lanes. */
function assignLanes(arrows) {
  const lanes = [];
  const overlap = (a, b) =>
    Math.max(Math.min(a.start, a.end), Math.min(b.start, b.end)) <
    Math.min(Math.max(a.start, a.end), Math.max(b.start, b.end));
  for (const arrow of arrows) {
    arrow.lane = lanes.findIndex((lane) => !lane.some((other) => overlap(arrow, other)));
    if (arrow.lane < 0) arrow.lane = lanes.push([]) - 1;
    lanes[arrow.lane].push(arrow);
  }
  return lanes.length;
}

function shape(arrow, { edge, x, outwards, width, hasLabels }, from, to) {
  const bend = Math.sign(to - from) * CORNER;
  const [corner, neck] = [x - outwards * CORNER, edge + outwards * HEAD];
  const line = `M${edge} ${from} H${corner} Q${x} ${from} ${x} ${from + bend} V${to - bend} Q${x} ${to} ${corner} ${to} H${neck}`;
  const middle = (from + to) / 2;
  return svg(
    "g",
    { class: `flow ${arrow.reason}${arrow.rate > 0 ? "" : " idle"}` },
    svg("path", { class: "track", d: line, "stroke-width": width }),
    svg("path", { class: "beads", d: line, "stroke-width": width }),
    svg("path", {
      class: "head",
      d: `M${edge + outwards} ${to} L${neck + outwards} ${to - 6} v12 z`,
    }),
    hasLabels && [
      svg("rect", { x: x - 24, y: middle - 10, width: 48, height: 20, rx: 10 }),
      svg("text", { x, y: middle + 4 }, rate(arrow.rate)),
    ],
  );
}
