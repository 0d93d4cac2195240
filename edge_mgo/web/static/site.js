// A site's page for its owner. Each part of it has a script of its own.

import { showAlarms } from "./alarms.js";
import { showDay } from "./day.js";
import { $, empty, fill, table } from "./dom.js";
import { keepLive, sparingApi } from "./live.js";
import { showNow } from "./now.js";
import { showOverrides } from "./overrides.js";
import { showSavings } from "./savings.js";
import { AMOUNTS, DAY, STATE } from "./statements.js";
import { clock } from "./words.js";

const [askSavings, askStatements] = [sparingApi(60000), sparingApi()];

keepLive("edge-mgo", async (status) => {
  document.title = `${status.name} · Tieline`;
  fill($("name"), status.name);
  await showAlarms(status.alarms);
  showOverrides(status);

  const today = status.days[0].market;
  const currency = status.days.find((each) => each.currency)?.currency ?? "";
  const savings = await askSavings("savings", [today, currency, Math.floor(clock.nowS / 300)]);
  showNow(status, showSavings(savings, currency, status.broker !== "none is configured"));
  await showDay(status, currency);
  showStatements((await askStatements("statements", today)).statements);
});

function showStatements(statements) {
  const none = empty("No statements yet. In a market, one arrives after each day ends.");
  fill($("statements"), statements.length ? table([DAY, ...AMOUNTS, STATE], statements) : none);
  $("export").hidden = !statements.length;
}

function linkExport() {
  const decimal = $("comma").checked ? "," : ".";
  const query = new URLSearchParams({ from: $("from").value, to: $("to").value, decimal });
  $("csv").href = `api/v1/statements.csv?${query}`;
  $("to").min = $("from").value;
  $("csv").hidden = !$("to").checkValidity();
}

$("export").oninput = linkExport;
linkExport();
