// The job: run, follow, and show the report.

import { call, curlScript, follow, post } from "./api.js";
import { current } from "./data.js";
import { form, read } from "./form.js";

const element = (id) => document.getElementById(id);

let running = null;
let shown = null;

function showBusy(busy) {
  element("run").disabled = busy;
  element("progress").hidden = !busy;
  element("progress").removeAttribute("value");
  element("cancel").hidden = true;
}

async function run(event) {
  event.preventDefault();
  const { path, request } = read();
  const script = curlScript(current.files, path, request);
  element("result").hidden = true;
  element("job-error").textContent = "";
  element("job-status").textContent = "Checking…";
  showBusy(true);
  try {
    running = (await post(path, { data: { dataset: current.dataset.id }, ...request })).id;
    element("cancel").hidden = false;
    element("cancel").focus();
    await follow(running, (job) => {
      element("job-status").textContent = { queued: "Waiting for a worker…", running: "Running…", reconnecting: "Reconnecting…" }[job.status];
      if (job.progress) element("progress").value = job.progress;
    });
    element("job-status").textContent = "Drawing the report…";
    element("report").srcdoc = await (await call(`v1/jobs/${running}/report`)).text();
    shown = running;
    element("curl").textContent = script;
    element("copied").textContent = "";
    element("job-status").textContent = "Done.";
    element("result").hidden = false;
    showBusy(false);
    element("result-heading").focus();
  } catch (problem) {
    const cancelled = problem.code === "job_cancelled";
    element("job-status").textContent = cancelled ? "Cancelled." : "";
    element("job-error").textContent = cancelled ? "" : problem.message;
    showBusy(false);
    element("run").focus();
  }
}

function showJobError(problem) {
  element("job-error").textContent = problem.message;
}

async function download({ download: what, suffix }) {
  const href = URL.createObjectURL(await (await call(`v1/jobs/${shown}/${what}`)).blob());
  Object.assign(document.createElement("a"), { href, download: `spatialme-${what}.${suffix}` }).click();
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

form.addEventListener("submit", run);
element("cancel").addEventListener("click", () => call(`v1/jobs/${running}/cancel`, { method: "POST" }).catch(showJobError));
element("copy").addEventListener("click", copyCommand);
element("report").addEventListener("load", ({ target }) => {
  new ResizeObserver(() => (target.style.height = `${target.contentDocument.body.offsetHeight + 40}px`)).observe(target.contentDocument.body);
});
for (const button of document.querySelectorAll("[data-download]")) {
  button.addEventListener("click", () => download(button.dataset).catch(showJobError));
}
