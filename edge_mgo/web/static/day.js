// One day: its prices, and each plan against what happened.

import { chartsIn } from "./charts.js";
import { $, fill, h, tile } from "./dom.js";
import { pickDay, sparingApi } from "./live.js";
import { nameOf } from "./now.js";
import { clock, dayAndTime, money, seconds, time } from "./words.js";

const UNITS = {
  tie: "kW, import positive",
  battery: "kW, discharge positive",
  flexible_load: "kW, lowering positive",
};

const [askDays, askDay] = [sparingApi(), sparingApi(30000)];
const showCharts = chartsIn($("charts"), { height: 160 });

export async function showDay(status, usualCurrency) {
  const today = status.days[0].market;
  const market = pickDay((await askDays("days", today)).markets, today, today);
  const made = [...status.days.map((day) => day.planned_at), status.rolling?.made];
  const day = await askDay(`days/${market}`, [made, Math.floor(clock.nowS / 300)]);
  const currency = day.plan?.currency ?? usualCurrency;
  const award = status.days.find((each) => each.market === market)?.award ?? "none";
  const planned = day.plan ? `Planned ${dayAndTime(seconds(day.plan.made))}` : "There is no plan";
  fill($("state"), planned, award !== "none" && `; day-ahead market: ${award}`);
  $("misses").hidden = !day.plan?.shortfalls.length;
  fill($("shortfalls"), day.plan?.shortfalls.map((words) => h("li", words)));
  showCosts(day, currency);
  showCharts(new Map([...priceChart(day, currency), ...deviceCharts(day)]));
}

function showCosts({ plan, running_cost, actual_edges_s }, currency) {
  const sum = (cents) => (cents === undefined ? "–" : `${money(cents)} ${currency}`);
  const isLate = plan?.edges_s[0] > actual_edges_s[0];
  const span = isLate ? `from ${time(plan.edges_s[0])} to the end of the day` : "for the whole day";
  const isGuess = plan?.learning.length > 0;
  const { energy, reserve, expected } = plan && !isGuess ? plan.cost_cents : {};
  fill(
    $("costs"),
    tile("Planned energy cost", sum(energy), "plant and trade, as forecast"),
    tile("+ Reserve", sum(reserve), "what forecast errors add on average"),
    tile("= Expected cost", sum(expected), isGuess ? "planned before the site could forecast" : span),
    tile("Running cost so far", sum(100 * running_cost), "fuel, wear and moved load, as measured"),
  );
}

function priceChart({ whole_day, prices_per_mwh }, currency) {
  if (!whole_day || !prices_per_mwh) return [];
  const x = whole_day.edges_s;
  const traces = [
    { label: "Buying", look: "plan", x, y: prices_per_mwh.buy },
    { label: "Selling", look: "mark", x, y: prices_per_mwh.sell },
  ];
  return [["prices", { title: "The grid's prices", unit: `${currency} per MWh`, traces }]];
}

function* deviceCharts(day) {
  const x = day.whole_day?.edges_s;
  const chart = (title, unit, quantity, name, scale = 1) => {
    const scaled = (row) => row?.map((value) => (value === null ? null : scale * value));
    const { low, planned, high } = day.whole_day?.[quantity][name] ?? {};
    const rolling = scaled(day.rolling?.[quantity][name]);
    const actual = scaled(day[quantity][name].actual);
    const traces = [
      { label: "Reserve band", look: "band", x, low: scaled(low), high: scaled(high) },
      { label: day.rolling ? "Day ahead" : "Plan", look: "plan", x, y: scaled(planned) },
      { label: "Rolling plan", look: "limit", x: day.rolling?.edges_s, y: rolling },
      { label: "Actual", look: "actual", x: day.actual_edges_s, y: actual },
    ];
    return { title, unit, traces, otherwise: "No plan and no measurements for this day." };
  };
  for (const [name, { role }] of Object.entries(day.power_kw)) {
    const content = chart(nameOf({ name, role }), UNITS[role] ?? "kW", "power_kw", name);
    if (["load", "renewable"].includes(role)) content.traces[0].label = "Forecast band";
    yield [`power ${name}`, content];
    if (name in day.soc) yield [`charge ${name}`, chart(name, "% charge", "soc", name, 100)];
  }
}
