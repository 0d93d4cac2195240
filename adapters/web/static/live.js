// What both pages do: ask the daemon again and again, and say so when it does not answer.

import { $, fill, h, pill } from "./dom.js";
import { capital, clock, dayAndTime, dayName, fullTime, seconds } from "./words.js";

const POLL_MS = 1000;
const PATIENCE_MS = 15000;
const KEPT_MS = 10000;

/** The daemon answered, with an error. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export async function api(path, method = "GET", sent = undefined) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(`api/v1/${path}`, { method, signal, body: JSON.stringify(sent) });
  if (response.status === 401) location.reload();
  const body = await response.json();
  if (!response.ok) throw new Refusal(response.status, body.error);
  return body;
}

/** An `api` for heavy answers: it asks again only on a new path or `news`, or after a while. */
export function sparingApi(keptMs = KEPT_MS) {
  let last = {};
  return async (path, news) => {
    const key = JSON.stringify([path, news]);
    if (key !== last.key || performance.now() - last.askedMs > keptMs) {
      last = { body: await api(path), key, askedMs: performance.now() };
    }
    return last.body;
  };
}

let wake = () => {};
let hurried = false;

export function refreshNow() {
  hurried = true;
  wake();
}

/** Calls `show(status)` for as long as the page is open, one call at a time. */
export async function keepLive(daemon, show) {
  document.addEventListener("visibilitychange", refreshNow);
  offerLogOut();
  for (;;) {
    hurried = false;
    if (!document.hidden) {
      const trouble = await refresh(show).catch((error) => explain(daemon, error));
      fill($("trouble"), trouble);
      document.body.classList.toggle("stale", Boolean(trouble));
    }
    await new Promise((resolve) => setTimeout((wake = resolve), hurried ? 0 : POLL_MS));
  }
}

async function refresh(show) {
  const status = await api("status");
  Object.assign(clock, { zone: status.timezone, nowS: seconds(status.at) });
  fill($("clock"), fullTime(clock.nowS));
  $("clock").title = status.timezone;
  const link = { connected: ["good", "Broker connected"], "none is configured": ["", "No broker"] };
  fill($("broker"), pill(...(link[status.broker] ?? ["bad", "Broker down"])));
  await show(status);
}

function explain(daemon, error) {
  console.warn(error);
  const age = clock.nowS ? ` What you see is from ${dayAndTime(clock.nowS)}.` : "";
  if (error instanceof Refusal) return `${capital(error.message)}.${age}`;
  return `No answer from ${daemon}.${age} Check the network and "systemctl status ${daemon}"; ` +
    "this page keeps trying.";
}

async function offerLogOut() {
  $("log-out").onclick = () => fetch("session", { method: "DELETE" }).then(() => location.reload());
  $("log-out").hidden = !(await (await fetch("session")).json()).login;
}

/** The day on show. It is kept in the address, and follows `usual` until someone picks one. */
export function pickDay(markets, today, usual) {
  const picked = location.hash.slice(1);
  const market = markets.includes(picked) ? picked : usual;
  const name = (each) => dayName(each) + (each === today ? " (today)" : "");
  const go = (each) => {
    history.replaceState(null, "", each === usual ? location.pathname : `#${each}`);
    refreshNow();
  };
  fill($("day"), markets.toReversed().map((each) => h("option", { value: each }, name(each))));
  if ($("day").value !== market && !hurried) $("day").value = market;
  $("day").onchange = () => go($("day").value);
  for (const [id, offset] of [["earlier", -1], ["later", 1]]) {
    const neighbour = markets[markets.indexOf(market) + offset];
    $(id).disabled = !neighbour;
    $(id).onclick = () => go(neighbour);
  }
  return market;
}
