// The control room's page: how things stand, then one day's market and sites, then the bills.

import { showAlarms } from "./alarms.js";
import { showBills } from "./bills.js";
import { showConnectionDay, showConnectionNow } from "./connection.js";
import { $, fill, tile } from "./dom.js";
import { keepLive, pickDay, sparingApi } from "./live.js";
import { progressOf, showMarket } from "./market.js";
import { showSites } from "./sites.js";
import { capital, clock, count, flow, money, number } from "./words.js";

const [askDays, askDay, askToday] = [sparingApi(), sparingApi(), sparingApi()];
const askMonth = sparingApi(30000);

keepLive("pso-coordinator", async (status) => {
  const current = status.markets.map(({ market }) => market);
  const states = status.markets.map((m) => [m.market, m.state, m.acknowledged.length]);
  const news = [states, Math.floor(clock.nowS / 300)];
  const stored = (await askDays("days", states)).markets;
  const load = (ask, market) => (stored.includes(market) ? ask(`days/${market}`, news) : null);

  const markets = [...new Set([...stored, ...current])].sort();
  const market = pickDay(markets, status.today, current[0] ?? markets.at(-1));
  const today = await load(askToday, status.today);
  const day = market === status.today ? today : await load(askDay, market);

  const monthSoFar = `bills?from=${status.today.slice(0, 8)}01`;
  const { totals } = await askMonth(monthSoFar, Math.floor(clock.nowS / 3600));
  await showOverview(status, today, totals);
  showConnectionNow(status.connection, today);
  showMarket(status, market, day);
  showConnectionDay(day);
  showSites(status, day);
  await showBills(status);
});

async function showOverview(status, today, totals) {
  const sites = Object.entries(status.sites);
  const up = sites.filter(([, site]) => site.up).length;
  const flows = sites.map(([, site]) => site.tie_kw).filter((kw) => kw !== null);
  const next = status.markets.find(({ market }) => market === status.next_day);
  const silent = up < sites.length ? `${sites.length - up} silent` : "all are reporting";
  fill(
    $("tiles"),
    tile("Sites up", `${up} of ${sites.length}`, sites.length ? silent : "the roster is empty"),
    tile(
      "Main grid now",
      flows.length ? flow(flows.reduce((a, b) => a + b)) : "–",
      `${flows.length} of ${count(sites.length, "tie meter")}`,
    ),
    priceTile(today, status.balancing),
    savingTile(totals),
    tile("Next day's market", next ? capital(next.state) : "–", next && progressOf(next)),
  );
  await showAlarms(
    status.alarms,
    sites
      .filter(([, site]) => site.alarms)
      .map(([name, site]) => `${name} has ${count(site.alarms, "alarm")}; ask its owner`),
  );
}

function savingTile(totals) {
  const title = "Members saved this month";
  const [first] = totals;
  const adds = (row) => row.currency === first.currency && row.saving_cents !== null;
  if (!first || !totals.every(adds)) return tile(title, "–", first ? "see the bills" : "no bills yet");
  const cents = totals.reduce((sum, row) => sum + row.saving_cents, 0);
  const days = count(Math.max(...totals.map((row) => row.days)), "day");
  const state = totals.some((row) => row.provisional) ? ", provisional" : "";
  return tile(title, `${money(cents)} ${first.currency}`, `against the grid, in ${days}${state}`);
}

function priceTile(today, balancing) {
  if (!today) return tile("Market price now", "–", "no prices for today");
  const step = today.edges_s.findLastIndex((edge) => edge <= clock.nowS);
  const [buy, sell] = [today.buy_per_mwh, today.sell_per_mwh].map((row) => number(row[step]));
  const grid = `grid: buy at ${buy}, sell at ${sell}`;
  if (balancing) {
    const { price_per_mwh: now } = balancing;
    const shown = now === null ? "–" : `${number(now)} ${today.currency}/MWh`;
    return tile("Balancing price now", shown, grid);
  }
  const price = today.price_per_mwh && `${number(today.price_per_mwh[step])} ${today.currency}/MWh`;
  return tile("Market price now", price ?? "No market", grid);
}
