// A chart over time, with a legend that gives the values at a chosen moment.

import { html, svg, swatch } from "./dom.js";
import { clock } from "./format.js";

const HEIGHT = 150;
const [LEFT, RIGHT, TOP, BOTTOM] = [50, 4, 8, 20];
const TICK_SECONDS = [10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21_600, 43_200];

/** The time at `offset` pixels from the left of a chart. */
export const timeAt = (offset, { width, start, end }) =>
  start + ((offset - LEFT) / (width - LEFT - RIGHT)) * (end - start);

/**
 * `series` are `{ name, color, values }`, with a value for each of the view's `times`.
 * `scale` is "stacked" for fractions of a whole, "fraction", "linear" or "log".
 */
export function chart({ title, series, format, scale }, view) {
  const { width, start, end, times, chosen } = view;
  const x = (time) => LEFT + ((time - start) / (end - start)) * (width - LEFT - RIGHT);
  const { ticks, place } = axis(
    scale,
    series.flatMap(({ values }) => values).filter(Number.isFinite),
  );
  const y = (value) => TOP + (1 - place(value)) * (HEIGHT - TOP - BOTTOM);
  const point = (index, value) => `${x(times[index]).toFixed(1)} ${y(value).toFixed(1)}`;

  let floor = times.map(() => 0);
  const shapes = series.map(({ color, values }) => {
    const base = floor;
    const tops = scale === "stacked" ? (floor = values.map((value, i) => base[i] + value)) : values;
    const outline = (run) => {
      const back = scale === "stacked" ? run.toReversed().map((i) => point(i, base[i])) : [];
      return `M${[...run.map((i) => point(i, tops[i])), ...back].join("L")}h0`;
    };
    const kind = scale === "stacked" ? "area" : "curve";
    return svg("path", {
      class: kind,
      style: `--color: ${color}`,
      d: runs(tops).map(outline).join(""),
    });
  });

  const shown = chosen ?? times.length - 1;
  const legend = series.map(({ name, color, values }) =>
    html("span", {}, swatch(color), name, " ", html("b", {}, format(values[shown]))),
  );
  return html(
    "figure",
    { tabindex: 0, "aria-label": `${title}. The arrow keys move through time.` },
    html(
      "figcaption",
      {},
      html("h3", {}, title),
      html("span.quiet", {}, chosen !== undefined && clock(times[chosen])),
    ),
    svg(
      "svg",
      { height: HEIGHT, "aria-hidden": true },
      ticks.map((tick) => [
        svg("path", { class: "grid", d: `M${LEFT} ${y(tick)}H${width - RIGHT}` }),
        svg("text", { x: LEFT - 6, y: y(tick) + 4, "text-anchor": "end" }, format(tick)),
      ]),
      timeTicks(view)
        .filter(({ time }) => x(time) < width - 26)
        .map(({ time, text }) =>
          svg("text", { x: x(time), y: HEIGHT - 4, "text-anchor": "middle" }, text),
        ),
      shapes,
      chosen !== undefined &&
        svg("path", { class: "cursor", d: `M${x(times[chosen])} ${TOP}V${HEIGHT - BOTTOM}` }),
    ),
    html("p.legend", {}, legend),
  );
}

/** The values to mark, and where a value lies between the bottom (0) and the top (1). */
function axis(scale, values) {
  if (scale === "log") {
    const powers = (values.length ? values : [1e-4]).map((value) =>
      Math.log10(Math.max(value, 1e-7)),
    );
    const low = Math.floor(Math.min(...powers));
    const span = Math.max(Math.ceil(Math.max(...powers)) - low, 1);
    const all = Array.from({ length: span + 1 }, (_, step) => 10 ** (low + step));
    const ticks = all.filter((_, step) => span < 5 || step % 2 === 0);
    return { ticks, place: (value) => Math.max(Math.log10(value) - low, 0) / span };
  }
  const most = scale === "linear" ? Math.max(...values, 1) : 1;
  const power = 10 ** Math.floor(Math.log10(most));
  const top = power * [1, 1.5, 2, 3, 4, 6, 8, 10].find((step) => step * power >= most);
  return { ticks: [0, top / 2, top], place: (value) => Math.min(value / top, 1) };
}

function timeTicks({ width, start, end }) {
  const least = (end - start) / 1000 / (width / 90);
  const step = 1000 * (TICK_SECONDS.find((seconds) => seconds >= least) ?? TICK_SECONDS.at(-1));
  const ticks = [];
  for (let time = Math.ceil(start / step) * step; time <= end; time += step) {
    ticks.push({ time, text: clock(time, step < 60_000 ? "medium" : "short") });
  }
  return ticks;
}

/** The stretches of indexes that have a value. A gap is drawn as a gap. */
function runs(values) {
  const found = [[]];
  values.forEach((value, index) =>
    Number.isFinite(value) ? found.at(-1).push(index) : found.push([]),
  );
  return found.filter((run) => run.length);
}
