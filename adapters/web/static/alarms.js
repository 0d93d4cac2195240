// The alarms that are raised now, each with its remedy, and the history behind a fold.

import { $, empty, fill, h, pill } from "./dom.js";
import { refreshNow, sparingApi } from "./live.js";
import { capital, dayAndTime, seconds } from "./words.js";

const askHistory = sparingApi();
const when = (instant) => dayAndTime(seconds(instant));
const severity = (alarm) => pill(alarm.severity === "serious" ? "bad" : "warn", alarm.severity);

/** Commands and keys stand between backticks. */
const withCode = (text) => text.split("`").map((part, at) => (at % 2 ? h("code", part) : part));

function episode(alarm) {
  const end = alarm.cleared ? `cleared ${when(alarm.cleared)}` : "not yet cleared";
  const times = h("small", `Raised ${when(alarm.since)}; ${end}`);
  return h("li", severity(alarm), " ", withCode(alarm.text), times);
}

$("earlier-alarms").ontoggle = refreshNow;

/** `others` are things to look at that are not alarms. */
export async function showAlarms(alarms, others = []) {
  const describe = (alarm) => [
    withCode(alarm.text),
    h("small", `${capital(alarm.severity)}, since ${when(alarm.since)}. `, withCode(alarm.remedy)),
  ];
  const items = [...alarms.map(describe), ...others];
  const isSerious = alarms.some((alarm) => alarm.severity === "serious");
  $("alarms").className = `notice ${isSerious ? "bad" : items.length ? "warn" : "good"}`;
  const list = h("ul", items.map((item) => h("li", item)));
  const heading = h("h3", `Needs attention (${items.length})`);
  fill($("alarms"), items.length ? [heading, list] : "Nothing needs attention.");

  if (!$("earlier-alarms").open) return;
  const history = (await askHistory("alarms", alarms.map(({ key }) => key))).alarms;
  const episodes = h("ul.scroll", { tabindex: 0 }, history.map(episode));
  fill($("history"), history.length ? episodes : empty("No alarms so far."));
}
