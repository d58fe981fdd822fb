// The kinds of outcome: the server's families, and yes or no, which is a count out of one trial.

import { field } from "./dom.js";

let offered = new Map();

export function offerFamilies(families) {
  const ofTrials = families.find((family) => family.exposure === "trials" && !family.is_overdispersed);
  offered = new Map(families.map((family) => [family.name, family]));
  offered.set("binary", { ...ofTrials, label: "Yes or no, as 1 or 0", exposure: null });
  const select = field("family");
  const previous = select.value;
  select.replaceChildren(...[...offered].map(([value, { label }]) => new Option(label, value)));
  if (offered.has(previous)) select.value = previous;
}

export const chosenFamily = () => offered.get(field("family").value);

export const familyLabel = (name) => offered.get(name)?.label;
