// The page's flow: upload, run, follow, and show the report.

import { call, curlScript, follow } from "./api.js";
import { fill, form, offerMethods, read } from "./form.js";

const element = (id) => document.getElementById(id);
const EXAMPLE = { outcome: "Z", family: "gaussian", noisy: "PCTOWNHOME", error: "", covariates: ["PCTAGE65P"] };

let chosen = null; // The file, with any choices of columns that come with it.
let uploaded = null; // Its data set, and the query it was read with.
let uploads = 0;
let running = null;
let shown = null;

function readingQuery() {
  const query = new URLSearchParams();
  for (const input of document.querySelectorAll("[data-option]")) {
    const values = input.dataset.option === "missing" ? input.value.split("|") : [input.value];
    for (const value of values.filter(Boolean)) query.append(input.dataset.option, value);
  }
  return query.size ? `?${query}` : "";
}

async function upload(next = chosen) {
  if (!next) return;
  chosen = next;
  const turn = ++uploads;
  const query = readingQuery();
  form.hidden = element("result").hidden = true;
  element("data-error").textContent = "";
  element("data-warnings").replaceChildren();
  element("data-status").textContent = `Reading ${next.file.name}…`;
  try {
    const dataset = await (await call(`v1/datasets${query}`, { method: "POST", body: next.file })).json();
    offerMethods(await (await call("v1/methods")).json());
    if (turn !== uploads) return;
    if (uploaded) call(`v1/datasets/${uploaded.dataset.id}`, { method: "DELETE" }).catch(() => {});
    uploaded = { dataset, query };
    element("data-status").textContent = `${next.file.name}: ${dataset.rows} rows, ${dataset.columns.length} columns. ${next.credit ?? ""}`;
    element("data-warnings").append(...dataset.warnings.map(({ message }) => Object.assign(document.createElement("li"), { textContent: message })));
    fill(dataset, next.choices);
  } catch (problem) {
    if (turn !== uploads) return;
    element("data-status").textContent = "";
    element("data-error").textContent = problem.message;
    element("reading").open = true;
  }
}

function showBusy(busy) {
  element("run").disabled = busy;
  element("progress").hidden = !busy;
  element("progress").removeAttribute("value");
  element("cancel").hidden = true;
}

async function run(event) {
  event.preventDefault();
  const { path, request } = read();
  const script = curlScript(chosen.file.name, uploaded.query, path, request);
  element("result").hidden = true;
  element("job-error").textContent = "";
  element("job-status").textContent = "Checking…";
  showBusy(true);
  try {
    const body = JSON.stringify({ data: { dataset: uploaded.dataset.id }, ...request });
    running = (await (await call(path, { method: "POST", body, headers: { "Content-Type": "application/json" } })).json()).id;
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

element("file").addEventListener("change", ({ target }) => target.files[0] && upload({ file: target.files[0] }));
// Emptied first, so that choosing the same file again after mending it is a change.
element("file").addEventListener("click", ({ target }) => (target.value = ""));
element("reading").addEventListener("change", () => upload());
element("example").addEventListener("click", async () => {
  const file = new File([await (await fetch("static/ny_leukemia.csv")).blob()], "ny_leukemia.csv");
  await upload({ file, choices: EXAMPLE, credit: "Leukemia in upstate New York census tracts (Waller & Gotway 2004)." });
});
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    element("drop").classList.toggle("over", name === "dragover");
    if (name === "drop" && event.dataTransfer.files[0]) upload({ file: event.dataTransfer.files[0] });
  });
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
