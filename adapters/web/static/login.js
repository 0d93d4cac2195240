import { $, fill } from "./dom.js";

document.forms[0].addEventListener("submit", async (event) => {
  event.preventDefault();
  try {
    const response = await fetch("session", { method: "POST", body: $("token").value });
    if (response.ok) location.reload();
    else fill($("refusal"), `Not logged in: ${(await response.json()).error}.`);
  } catch {
    fill($("refusal"), "The daemon does not answer. Check that it is running.");
  }
});
