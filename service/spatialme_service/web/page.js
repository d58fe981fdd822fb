// The page's address names what is open: #data=ID or #job=ID. The tab remembers the form behind each job.

import { curlScript, fetchScript, get, post } from "./api.js";
import * as data from "./data.js";
import { element, form } from "./dom.js";
import { choices, read } from "./form.js";
import { closeJob, openId, openJob, showState } from "./job.js";
import { recall, remember } from "./memory.js";
import { listStored } from "./stored.js";

function rememberForm(id, more) {
  const { dataset, files } = data.current;
  remember(id, { dataset: dataset.id, files, chosen: choices(), ...more });
}

async function run(event) {
  event.preventDefault();
  closeJob();
  showState("Checking…", { busy: true });
  try {
    const { path, request } = await read();
    const script = curlScript(data.current, path, request);
    const { id } = await post(path, { data: { dataset: data.current.dataset.id }, ...request });
    data.current.draft = false;
    rememberForm(id, { script });
    history.pushState(null, "", `#job=${id}`);
    listStored();
    await openJob(id, script);
  } catch (problem) {
    showState("", { error: problem.message });
    element("result-heading").focus();
  }
}

// The form that stands above a report is the one that made it, or none.
async function restoreForm(kept) {
  const exists = kept && (await get("v1/datasets?limit=1000").catch(() => null))?.datasets.some(({ id }) => id === kept.dataset);
  if (exists) await data.reopen(kept.dataset, kept);
  else data.forget();
}

async function route() {
  const [, what, id] = location.hash.match(/^#(job|data)=([0-9a-z]+)$/i) ?? [];
  closeJob();
  if (what === "data") {
    await data.reopen(id, recall(id));
    element("data-heading").focus();
  } else if (what === "job") {
    await restoreForm(recall(id));
    if (location.hash.endsWith(id)) await openJob(id, recall(id)?.script ?? fetchScript(id));
  }
}

function start() {
  listStored();
  route();
}

form.addEventListener("submit", run);
form.addEventListener("change", () => {
  rememberForm(data.current.dataset.id);
  if (!element("result").hidden) showState("The form has changed since this report was made. Run it again.");
});
document.addEventListener("stored", listStored);
document.addEventListener("opened", ({ detail: id }) => {
  closeJob();
  if (id) rememberForm(id);
  history[location.hash.startsWith("#job") ? "pushState" : "replaceState"](null, "", id ? `#data=${id}` : "#");
});
document.addEventListener("deleted", ({ detail: id }) => {
  remember(id, undefined);
  if (id === openId) closeJob();
  if (id === data.current?.dataset.id) data.forget();
  if (location.hash.endsWith(id)) history.replaceState(null, "", "#");
});
addEventListener("hashchange", route);
element("key").value = recall("key") ?? "";
element("key").addEventListener("change", ({ target }) => {
  remember("key", target.value);
  start();
});
element("access").hidden = !element("key").value;
start();
