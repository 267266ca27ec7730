// Figures as people read them. A missing one is a dash.

const orDash = (format) => (value) => (Number.isFinite(value) ? format(value) : "–");
const short = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const digits = (value) =>
  value < 1000 ? String(Number(value.toPrecision(3))) : whole.format(value);

export const count = orDash((value) => {
  if (value < 10) return String(Number(value.toFixed(1)));
  return value < 100_000 ? whole.format(value) : short.format(value);
});

/** A count with its noun, which is given in the singular. */
export const countOf = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const rate = orDash((value) => `${count(value)}/s`);

export const percent = orDash((ratio) => `${(ratio * 100).toFixed(ratio % 0.5 === 0 ? 0 : 1)}%`);

export const bytes = orDash((value) => {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  const power = Math.max(0, Math.floor(Math.log2(value) / 10));
  return `${digits(value / 1024 ** power)} ${units[power]}`;
});

export const latency = orDash((seconds) => {
  if (seconds < 1e-3) return `${digits(seconds * 1e6)} µs`;
  return seconds < 1 ? `${digits(seconds * 1e3)} ms` : `${digits(seconds)} s`;
});

export function duration(seconds) {
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit));
  if (days) return `${days} d ${hours % 24} h`;
  if (hours) return `${hours} h ${minutes % 60} min`;
  return minutes ? `${minutes} min` : `${Math.floor(seconds)} s`;
}

export const clock = (time, timeStyle = "medium") =>
  new Date(time).toLocaleTimeString(undefined, { timeStyle, hourCycle: "h23" });

export const list = (names) => new Intl.ListFormat("en-GB").format(names);
