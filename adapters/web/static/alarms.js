// The alarms that are raised now, each with its remedy, and the history behind a fold.

import { $, empty, fill, h, pill, table } from "./dom.js";
import { refreshNow, sparingApi } from "./live.js";
import { dayAndTime, seconds } from "./words.js";

const askHistory = sparingApi();
const when = (instant) => dayAndTime(seconds(instant));
const severity = (alarm) => pill(alarm.severity === "serious" ? "bad" : "warn", alarm.severity);

const HISTORY = [
  { title: "Raised", text: true, cell: ({ since }) => when(since) },
  { title: "Cleared", text: true, cell: ({ cleared }) => (cleared ? when(cleared) : "not yet") },
  { title: "Severity", text: true, cell: severity },
  { title: "Alarm", text: true, cell: ({ text }) => text },
];

$("earlier-alarms").ontoggle = refreshNow;

/** `others` are things to look at that are not alarms. */
export async function showAlarms(alarms, others = []) {
  const describe = (alarm) => [
    alarm.text,
    h("small", ` ${alarm.severity}, since ${when(alarm.since)}. ${alarm.remedy}`),
  ];
  const items = [...alarms.map(describe), ...others];
  const isSerious = alarms.some((alarm) => alarm.severity === "serious");
  $("alarms").className = `notice ${isSerious ? "bad" : items.length ? "warn" : "good"}`;
  const list = h("ul", items.map((item) => h("li", item)));
  const heading = h("h3", `Needs attention (${items.length})`);
  fill($("alarms"), items.length ? [heading, list] : "Nothing needs attention.");

  if (!$("earlier-alarms").open) return;
  const history = (await askHistory("alarms", alarms.map(({ key }) => key))).alarms;
  fill($("history"), history.length ? table(HISTORY, history) : empty("No alarms so far."));
}
