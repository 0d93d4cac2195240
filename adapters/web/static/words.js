// Times and numbers in words. The zone and "now" are the daemon's, never the browser's.

const LOCALE = "en-GB";
const formats = new Map();

export const clock = { zone: "UTC", nowS: 0 };

export const seconds = (instant) => Date.parse(instant) / 1000;

function format(Kind, options) {
  const key = JSON.stringify(options);
  if (!formats.has(key)) formats.set(key, new Kind(LOCALE, options));
  return formats.get(key);
}

const DATE = { weekday: "short", day: "numeric", month: "short" };
const TIME = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const local = (options) => (atS) =>
  format(Intl.DateTimeFormat, { timeZone: clock.zone, ...options }).format(atS * 1000);

export const time = local(TIME);
export const zonedTime = local({ ...TIME, timeZoneName: "short" });
export const dayAndTime = local({ ...DATE, ...TIME });
export const fullTime = local({ ...DATE, year: "numeric", ...TIME, timeZoneName: "short" });

/** A market is named by its local date, or if it is not a local day, by its start in UTC. */
export function dayName(market) {
  if (market.includes("T")) return dayAndTime(seconds(market.replace(/(\d\d)Z/, ":$1Z")));
  return local({ ...DATE, year: "numeric", timeZone: "UTC" })(seconds(market));
}

export function number(value, most = Math.abs(value) < 100 ? 1 : 0, least = 0) {
  if (value === null || value === undefined) return "–";
  const digits = { minimumFractionDigits: least, maximumFractionDigits: most };
  return format(Intl.NumberFormat, { ...digits, signDisplay: "negative" }).format(value);
}

export const money = (cents) => number(cents / 100, 2, 2);

export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

export const capital = (text) => text[0].toUpperCase() + text.slice(1);

export function flow(kw) {
  const size = number(Math.abs(kw));
  return size === "0" ? "0 kW" : `${size} kW ${kw < 0 ? "export" : "import"}`;
}
