// The form for lab results.
"use strict";

const LAB_PATIENCE_MS = 30_000;

async function enterResult(event) {
  event.preventDefault();
  const form = event.target;
  const [output, button] = [form.querySelector("output"), document.getElementById("enter")];
  const { token, ...result } = Object.fromEntries(new FormData(form));
  const headers = { Authorization: `Bearer ${token.trim()}`, "Content-Type": "application/json" };
  [output.textContent, output.className, button.disabled] = ["Sending…", "", true];
  const { message, error } = await fetch(`${api}/lab`, { method: "POST", headers, body: JSON.stringify(result), signal: AbortSignal.timeout(LAB_PATIENCE_MS) })
    .then((response) => response.json())
    .catch(() => ({ error: "The daemon did not answer. Send it again: it counts only once." }));
  [output.textContent, output.className, button.disabled] = [message ?? `✕ ${error}`, error ? "refused" : "", false];
  if (message) form.elements.value.value = "";
}

document.getElementById("lab").addEventListener("submit", enterResult);
document.getElementById("sampled-now").addEventListener("click", ({ target }) => {
  target.form.elements.time.value = now().local;
});
