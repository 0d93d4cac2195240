// What the site has saved today and this month, in lines that add up.

import { $, empty, fill, h, table, tile } from "./dom.js";
import { money } from "./words.js";

const LINES = {
  bill_cents: "Lower grid bill from your plant",
  running_cents: "Fuel, wear and moved load",
  sharing_cents: "Sharing with the other sites",
};
const AGAINST =
  "Against the same load and renewables at the grid's prices, with batteries, generators and " +
  "flexible load at rest. Energy in a battery counts when it is used, so a morning can be negative.";

/** Fills the table, and returns the two tiles. */
export function showSavings({ today, month }, currency, shares) {
  const sum = (period) => (period?.hours || period?.total_cents ? money(period.total_cents) : "–");
  const saved = (title, period, detail) =>
    tile(title, `${sum(period)} ${sum(period) === "–" ? "" : currency}`, period ? detail : "no prices");
  if (today) {
    shares ||= month.sharing_cents !== null;
    const lines = Object.keys(LINES).filter((key) => shares || key !== "sharing_cents");
    const column = (title, period) => ({
      title,
      cell: (key) => (period[key] === null ? "to come" : money(period[key])),
    });
    const columns = [
      { title: currency, text: true, cell: (key) => LINES[key] ?? "Saved" },
      column("Today", today),
      column("This month", month),
    ];
    const later = shares ? " What sharing earns is certain only with the day's statement." : "";
    fill($("savings"), table(columns, lines, "total_cents"), h("p.faint", AGAINST + later));
  } else {
    fill($("savings"), empty("A saving needs the grid's prices. Add a [market] table to the config."));
  }
  const byPlant = shares ? "by your plant; sharing is still to come" : "by your plant";
  return [
    saved("Saved today", today, today?.sharing_cents == null ? byPlant : "by your plant and by sharing"),
    saved("Saved this month", month, "against the grid alone, with your plant at rest"),
  ];
}
