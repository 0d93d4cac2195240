// The present: what flows where, the price, and why each asset does what it does.

import { $, empty, fill, h, pill, tile } from "./dom.js";
import { capital, flow, number } from "./words.js";

const NAMES = { tie: "Grid", load: "Load", flexible_load: "Flexible load", breaker: "Tie breaker" };
const MODES = {
  market: "sharing with the other sites",
  "own rule": "following its own plan",
  "no plan": "balancing until a plan is ready",
  islanded: "running as an island",
  safe: "at safe setpoints",
};
const SOURCES = {
  balancing: "the community's price",
  award: "the price agreed for this step",
  grid: "the grid's price",
};
const WAYS = {
  tie: ["import", "export"],
  battery: ["discharging", "charging"],
  flexible_load: ["lowered", "raised"],
};
const LEAST_KW = 0.05;

export const nameOf = ({ name, role }) => NAMES[role] ?? name;

/** `savingTiles` stand beside the tie and the price. */
export function showNow(status, savingTiles) {
  const devices = Object.entries(status.devices).map(([name, device]) => ({ name, ...device }));
  const doing = status.observe_only ? "observing; nothing is written" : MODES[status.mode];
  fill($("tiles"), tieTile(status.devices.tie), priceTile(status.price), savingTiles);
  fill($("control"), `the site is ${doing ?? status.mode}`);
  fill($("learning"), status.learning.length > 0 && learning(status.learning));
  fill($("flows"), flows(devices));
  const rows = devices.map((device) => deviceRow(device, status.allow_overrides));
  fill($("devices"), rows.length ? rows : empty("No device has been polled yet."));
}

const learning = (names) =>
  `The site is still learning to forecast ${names.join(", ")}. It runs all the same, and bids ` +
  "in no day-ahead market until it has about a day of readings.";

function tieTile(tie) {
  const kw = tie?.power_kw ?? null;
  return tile("Grid now", kw === null ? "–" : flow(kw), kw === null ? "no reading" : "at the tie");
}

function priceTile(price) {
  if (!price) return tile("Price now", "–", "no price is known");
  const detail = `${SOURCES[price.source]}; selling earns ${number(price.sell_per_mwh, 0)}`;
  const grid = price.source === "grid" ? "" : `; the grid asks ${number(price.grid_buy_per_mwh, 0)}`;
  const unit = price.currency ? `${price.currency}/MWh` : "per MWh";
  return tile("Price now", `${number(price.buy_per_mwh, 0)} ${unit}`, detail + grid);
}

/** Sources on the left of the busbar, and what takes power on its right. */
function flows(devices) {
  const metered = devices.filter((each) => each.role !== "breaker" && each.power_kw !== null);
  const parts = metered.map((each) => ({ ...each, kw: each.power_kw }));
  const load = parts.find(({ role }) => role === "load");
  if (load) load.kw = -load.kw;
  else if (parts.some(({ role }) => role === "tie")) {
    parts.push({ role: "load", kw: -parts.reduce((sum, { kw }) => sum + kw, 0) });
  }
  if (!parts.some(({ kw }) => Math.abs(kw) >= LEAST_KW)) return empty("No flow is measured.");
  const mostKw = Math.max(...parts.map(({ kw }) => Math.abs(kw)));
  const side = (sign) =>
    parts
      .filter(({ kw }) => sign * kw >= LEAST_KW)
      .map((part) =>
        h(
          `div.flow.${part.role}`,
          h("p", h("span", nameOf(part)), h("b", `${number(sign * part.kw)} kW`)),
          h(`div.arrow.w${Math.round((5 * sign * part.kw) / mostKw)}`),
        ),
      );
  return h("div.flows", h("div.sources", side(1)), h("div.busbar"), h("div.sinks", side(-1)));
}

function deviceRow(device, steerable) {
  const { name, role, state, engine, why } = device;
  const isWell = ["ok", "monitored", "stopped"].includes(state);
  const tone = state === "out" ? "warn" : isWell ? "good" : "bad";
  const said = state === "out" ? "out of service" : (isWell && engine) || state;
  const asked = { "data-steer": name, "data-role": role, "aria-label": `Override ${name}` };
  return h(
    "div.device",
    h("div.row", h("b", nameOf(device)), pill(tone, said), h("span.figures", figures(device))),
    why && h("div.why", h("span.faint", why), steerable && h("button", asked, "Override")),
  );
}

function figures({ role, power_kw, setpoint_kw, soc }) {
  if (power_kw === null) return role === "breaker" ? "" : "no reading";
  const way = Math.abs(power_kw) >= LEAST_KW && WAYS[role]?.[+(power_kw < 0)];
  const power = way ? `${capital(way)} ${number(Math.abs(power_kw))}` : number(power_kw);
  const order = `${role === "renewable" ? "cap" : "setpoint"} ${number(setpoint_kw)}`;
  return [
    `${power} kW`,
    setpoint_kw !== null && h("small", ` (${order})`),
    soc !== null && [" · ", h("span.charge", `${number(100 * soc, 0)} % charged`)],
  ];
}
