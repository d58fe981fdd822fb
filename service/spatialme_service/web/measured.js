// The covariates that are measured with error: a group of fields for each.

import { element, field, given, givenNumber, make, offerColumns } from "./dom.js";

const MOST = 10;
const groups = () => [...element("measured").children];
// A group's fields end in its number, except those of the first.
const suffixes = () => groups().map((group) => group.dataset.suffix);

export const measuredNames = () => suffixes().map((suffix) => given(`noisy${suffix}`)).filter(Boolean);

// The usual names of a column's errors; among them those of the US census (001E, 001M) and the SVI (EP_, MP_).
function errorColumnOf(name, columns) {
  const affixed = (word) => ["_", ".", " ", ""].flatMap((joint) => [name + joint + word, word + joint + name]);
  const candidates = {
    se: affixed("se"),
    moe: [...affixed("moe"), name.replace(/(\d)E$/, "$1M"), name.replace(/^E(P?_)/, "M$1"), name.replace(/estimate/i, "moe")],
  };
  for (const [kind, names] of Object.entries(candidates)) {
    const wanted = names.filter((each) => each !== name).map((each) => each.toLowerCase());
    const found = columns.find((column) => wanted.includes(column.name.toLowerCase()));
    if (found) return { kind, column: found.name };
  }
  return null;
}

// What was said of one covariate's error must never be left standing for another.
function rematch(suffix, columns) {
  const own = (name) => field(name + suffix);
  for (const name of ["variance", "errorColumn", "moeLevel", "step"]) own(name).value = "";
  own("kind").value = "classical";
  const match = own("noisy").value && ["", "se", "moe"].includes(own("error").value) && errorColumnOf(own("noisy").value, columns);
  if (match) [own("error").value, own("errorColumn").value] = [match.kind, match.column];
}

export function addMeasured(columns, suffix = groups().length ? String(Number(suffixes().at(-1) || 1) + 1) : "") {
  const group = element("measured-template").content.firstElementChild.cloneNode(true);
  group.dataset.suffix = suffix;
  for (const control of group.querySelectorAll("[name]")) control.name += suffix;
  for (const label of group.querySelectorAll("[data-when]")) label.dataset.when = label.dataset.when.replace("=", `${suffix}=`);
  for (const select of group.querySelectorAll("[data-columns]")) offerColumns(select, columns);
  group.querySelector("select").addEventListener("change", () => rematch(suffix, columns));
  const remove = () => {
    group.remove();
    element("add-measured").hidden = false;
    element("add-measured").focus();
    element("measured").dispatchEvent(new Event("change", { bubbles: true }));
  };
  if (suffix) group.append(make("p", {}, make("button", { type: "button", onclick: remove }, "Remove this covariate")));
  element("measured").append(group);
  element("add-measured").hidden = groups().length >= MOST;
  return group;
}

// A model's prediction has no second measurement.
export function refreshMeasured() {
  for (const suffix of suffixes()) {
    const repeats = field(`error${suffix}`).querySelector("[value=repeats]");
    repeats.hidden = repeats.disabled = given(`kind${suffix}`) === "berkson";
    if (repeats.disabled && repeats.selected) field(`error${suffix}`).value = "";
  }
}

export function readMeasured() {
  const request = { error_prone: [], steps: {} };
  for (const suffix of suffixes()) {
    const [column, error, errors] = ["noisy", "error", "errorColumn"].map((name) => given(name + suffix));
    const size = {
      variance: { variance: givenNumber(`variance${suffix}`) },
      se: { se: errors },
      moe: { moe: errors, moe_level: givenNumber(`moeLevel${suffix}`) },
      repeats: { repeats: [errors] },
    }[error];
    request.error_prone.push({ column, kind: given(`kind${suffix}`), ...size });
    request.steps = { ...request.steps, [column]: givenNumber(`step${suffix}`) };
    if (error === "range" && request.term) throw new Error("A range of variances can be tried for one covariate at a time.");
    if (error === "range") request.term = column;
  }
  return request;
}
