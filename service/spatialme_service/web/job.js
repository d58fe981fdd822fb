// One job: follow it, and show its report.

import { call, follow } from "./api.js";
import { element, make } from "./dom.js";

const STATES = { queued: "Waiting for a worker…", running: "Running…", reconnecting: "Reconnecting…" };

// The job that is open, and what stops the page from following it.
export let openId = null;
let following = new AbortController();

export function showState(status, { busy = false, error = "" } = {}) {
  element("job").hidden = !status && !error;
  element("job-status").textContent = status;
  element("job-error").textContent = error;
  element("run").disabled = busy;
  element("progress").hidden = !busy;
  element("cancel").hidden = !(busy && openId);
}

// The job itself runs on.
export function closeJob() {
  following.abort();
  [openId, following] = [null, new AbortController()];
  element("result").hidden = true;
  element("progress").removeAttribute("value");
  showState("");
}

export async function openJob(id, script) {
  closeJob();
  openId = id;
  const { signal } = following;
  showState("Opening…", { busy: true });
  element("cancel").focus();
  try {
    await follow(id, signal, (job) => {
      showState(STATES[job.status], { busy: true });
      if (job.progress) element("progress").value = job.progress;
    });
    showState("Drawing the report…", { busy: true });
    element("report").srcdoc = await (await call(`v1/jobs/${id}/report?names=controls`, { signal })).text();
    element("curl").textContent = script;
    element("copied").textContent = "";
    element("result").hidden = false;
    showState("Done.");
    element("result-heading").focus();
  } catch (problem) {
    if (signal.aborted) return;
    if (problem.code === "job_cancelled") showState("Cancelled.");
    else showState("", { error: problem.message });
    element("result-heading").focus();
  }
  document.dispatchEvent(new Event("stored"));
}

function showError(problem) {
  element("job-error").textContent = problem.message;
}

async function download({ download: what, suffix }) {
  const query = what === "report" ? "?names=controls" : "";
  const href = URL.createObjectURL(await (await call(`v1/jobs/${openId}/${what}${query}`)).blob());
  make("a", { href, download: `spatialme-${what}.${suffix}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function copyCommand() {
  element("command").open = true;
  try {
    await navigator.clipboard.writeText(element("curl").textContent);
    element("copied").textContent = "Copied.";
  } catch {
    // Browsers offer the clipboard only on HTTPS and localhost.
    getSelection().selectAllChildren(element("curl"));
    element("copied").textContent = "Press Ctrl-C to copy.";
  }
}

element("cancel").addEventListener("click", () => call(`v1/jobs/${openId}/cancel`, { method: "POST" }).catch(showError));
element("copy").addEventListener("click", copyCommand);
element("report").addEventListener("load", ({ target }) => {
  new ResizeObserver(() => (target.style.height = `${target.contentDocument.body.offsetHeight + 40}px`)).observe(target.contentDocument.body);
});
for (const button of document.querySelectorAll("[data-download]")) {
  button.addEventListener("click", () => download(button.dataset).catch(showError));
}
