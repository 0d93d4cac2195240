// The overrides that stand, and the dialog in which the owner confirms each change.

import { $, fill, h, onClick } from "./dom.js";
import { Refusal, api, refreshNow } from "./live.js";
import { dayAndTime, number, seconds } from "./words.js";

const KINDS = {
  out: {
    title: "Take it out of service",
    effect: "It is brought to rest, and is not started or moved even to hold the tie. " +
      "This does not isolate it: lock it out before anyone works on it.",
  },
  hold: {
    title: "Hold a setpoint",
    unit: "Setpoint in kW; positive supplies the site, negative charges",
    effect: "Prices no longer move it. It gives way only to its own limits and to the tie's.",
  },
  cap: { title: "Cap its output", unit: "Cap in kW", effect: "It gives no more than this." },
  backup: {
    title: "Raise the backup charge",
    unit: "Least charge in %",
    effect: "It charges to this level, and goes below it only in an island.",
  },
};
const BY_ROLE = { battery: ["out", "hold", "backup"], renewable: ["out", "cap"] };
const NOT_STORED = "The change is in force, but the disk fails, so a restart would undo it.";

let standing = [];
let send;

export function showOverrides(status) {
  standing = status.overrides;
  const end = ({ number }) => status.allow_overrides && h("button", { "data-end": number }, "End");
  const items = standing.map((each) => h("li", h("span", words(each)), end(each)));
  fill($("overrides"), items.length > 0 && [h("h3", "Your overrides"), h("ul", items)]);
}

function words({ asset, kind, kw, soc, start, end, note }) {
  const what = {
    out: "is out of service",
    hold: `is held at ${number(kw, 1)} kW`,
    backup: `keeps a backup charge of ${number(100 * soc, 1)} %`,
  }[kind];
  const from = start ? ` from ${dayAndTime(seconds(start))}` : "";
  return `${asset} ${what}${from} until ${dayAndTime(seconds(end))}${note && ` (${note})`}`;
}

function ask(question, action, hasFields, request) {
  fill($("question"), question);
  fill($("proceed"), action);
  fill($("refusal"));
  $("fields").hidden = !hasFields;
  $("proceed").hidden = false;
  send = request;
  $("steer").showModal();
}

function showKind() {
  const { unit, effect } = KINDS[$("kind").value];
  $("amount").hidden = !unit;
  $("value").required = Boolean(unit);
  $("value").value = "";
  fill($("unit"), unit);
  fill($("effect"), effect);
}

onClick("steer", (asset) => {
  const { role } = [...document.querySelectorAll("[data-steer]")]
    .map((button) => button.dataset)
    .find(({ steer }) => steer === asset);
  const kinds = BY_ROLE[role] ?? ["out", "hold"];
  fill($("kind"), kinds.map((value) => h("option", { value }, KINDS[value].title)));
  $("steering").reset();
  showKind();
  ask(`Override ${asset}`, "Set the override", true, () => {
    const [kind, value] = [$("kind").value.replace("cap", "hold"), $("value").valueAsNumber];
    return api("overrides", "POST", {
      asset,
      kind,
      ...{ hold: { kw: value }, backup: { soc: value / 100 } }[kind],
      for: `${$("length").value}${$("length-unit").value}`,
      from: $("start").value || null,
      note: $("note").value,
    });
  });
});

onClick("end", (text) => {
  const override = standing.find((each) => String(each.number) === text);
  if (!override) return;
  $("steering").reset();
  $("value").required = false;
  const warning = override.kind === "out" ? " It may start or move at once." : "";
  fill($("effect"), `${words(override)}.${warning}`);
  ask("End this override?", "End it now", false, () => api(`overrides/${text}`, "DELETE"));
});

$("kind").onchange = showKind;
$("cancel").onclick = () => $("steer").close();
$("steering").onsubmit = async (event) => {
  event.preventDefault();
  if ($("proceed").hidden) return;
  $("proceed").disabled = true;
  try {
    if ((await send()).stored) $("steer").close();
    else {
      fill($("refusal"), NOT_STORED);
      $("proceed").hidden = true;
    }
  } catch (error) {
    const unsure = "No answer from edge-mgo. Look at the list of overrides before you try again";
    fill($("refusal"), `${error instanceof Refusal ? error.message : unsure}.`);
  }
  $("proceed").disabled = false;
  refreshNow();
};
