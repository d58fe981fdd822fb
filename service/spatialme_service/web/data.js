// The data: upload a file, and join others to it.

import { call, post } from "./api.js";
import { fill, form, offerMethods } from "./form.js";

const element = (id) => document.getElementById(id);
const EXAMPLE = { outcome: "Z", family: "gaussian", noisy: "PCTOWNHOME", error: "", covariates: ["PCTAGE65P"] };
const CODE_NAMES = [/geo_?id|fips/i, /code|^id$|key/i];

// The data set that the model is for, and the files that made it.
export let current = null;
let latest = null; // Reads the file that was chosen last, again.
let added = null; // A file that waits to be joined, with its data set.
let turns = 0;

function readingQuery() {
  const query = new URLSearchParams();
  for (const input of document.querySelectorAll("[data-option]")) {
    const values = input.dataset.option === "missing" ? input.value.split("|") : [input.value];
    for (const value of values.filter(Boolean)) query.append(input.dataset.option, value);
  }
  return query.size ? `?${query}` : "";
}

const erase = (held) => held && call(`v1/datasets/${held.dataset.id}`, { method: "DELETE" }).catch(() => {});

async function send(file) {
  const query = readingQuery();
  const dataset = await (await call(`v1/datasets${query}`, { method: "POST", body: file })).json();
  return { dataset, files: [{ name: file.name, query }] };
}

// Of steps that overlap, only the last one started takes effect.
async function step(status, work, done) {
  const turn = ++turns;
  element("data-error").textContent = "";
  element("data-status").textContent = status;
  try {
    const made = await work();
    if (turn === turns) done(made);
    else erase(made);
  } catch (problem) {
    if (turn !== turns) return;
    element("data-status").textContent = form.hidden ? "" : summary();
    element("data-error").textContent = problem.message;
    element("reading").open ||= !["no_matching_codes", "many_to_many"].includes(problem.code);
  }
}

function summary() {
  const { dataset, files } = current;
  return `${files.map(({ name }) => name).join(" + ")}: ${dataset.rows} rows, ${dataset.columns.length} columns.`;
}

function show(next, { choices, credit = "" } = {}) {
  [current, added].forEach(erase);
  [current, added] = [next, null];
  element("data-status").textContent = `${summary()} ${credit}`;
  element("data-warnings").replaceChildren(
    ...next.dataset.warnings.map(({ message }) => Object.assign(document.createElement("li"), { textContent: message })),
  );
  element("joining").hidden = false;
  element("join").hidden = element("result").hidden = true;
  fill(next.dataset, choices);
}

function upload(file, extras) {
  latest = () => upload(file, extras);
  form.hidden = element("result").hidden = element("joining").hidden = true;
  element("data-warnings").replaceChildren();
  const work = async () => {
    offerMethods(await (await call("v1/methods")).json());
    return send(file);
  };
  return step(`Reading ${file.name}…`, work, (made) => show(made, extras));
}

function offerCodes(select, { columns }) {
  const names = columns.map(({ name }) => name);
  select.replaceChildren(new Option("choose…", ""), ...names.map((name) => new Option(name, name)));
  select.value = CODE_NAMES.map((pattern) => names.find((name) => pattern.test(name))).find(Boolean) ?? "";
}

function add(file) {
  latest = () => add(file);
  element("join").hidden = true;
  return step(`Reading ${file.name}…`, () => send(file), (made) => {
    erase(added);
    added = made;
    element("data-status").textContent = `${summary()} To be joined: ${file.name}, with ${made.dataset.rows} rows.`;
    offerCodes(element("left-on"), current.dataset);
    offerCodes(element("right-on"), made.dataset);
    element("join").hidden = false;
  });
}

function join(event) {
  event.preventDefault();
  const fields = { left_on: element("left-on").value, right_on: element("right-on").value, how: element("how").value };
  const files = [...current.files, { ...added.files[0], join: fields }];
  const work = async () => ({ dataset: await post("v1/joins", { left: current.dataset.id, right: added.dataset.id, ...fields }), files });
  return step("Joining…", work, (made) => {
    // Reading the first file again would undo the joins, so the options now wait for the next file.
    latest = () => {};
    show(made);
  });
}

for (const [id, take] of [["file", upload], ["join-file", add]]) {
  element(id).addEventListener("change", ({ target }) => target.files[0] && take(target.files[0]));
  // Emptied first, so that choosing the same file again after mending it is a change.
  element(id).addEventListener("click", ({ target }) => (target.value = ""));
}
element("join").addEventListener("submit", join);
element("reading").addEventListener("change", () => latest?.());
element("example").addEventListener("click", async () => {
  const file = new File([await (await fetch("static/ny_leukemia.csv")).blob()], "ny_leukemia.csv");
  await upload(file, { choices: EXAMPLE, credit: "Leukemia in upstate New York census tracts (Waller & Gotway 2004)." });
});
for (const name of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(name, (event) => {
    event.preventDefault();
    element("drop").classList.toggle("over", name === "dragover");
    if (name === "drop" && event.dataTransfer.files[0]) upload(event.dataTransfer.files[0]);
  });
}
