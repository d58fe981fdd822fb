// The correlations between errors: a group of fields for each pair of columns that could have one.

import { element, field, given, givenNumber, make, offerColumns, show } from "./dom.js";

const groups = () => [...element("correlations").children];

// `pair` is the two names as JSON, and ends the names of the group's fields.
function groupFor(pair, columns) {
  const [first, second] = JSON.parse(pair);
  const ways = [new Option("Independent", ""), new Option("Correlated, alike in all rows", "number"), new Option("Correlated, as a column says", "column")];
  const column = make("select", { name: `correlationColumn:${pair}`, required: true });
  column.dataset.columns = "number";
  offerColumns(column, columns);
  const group = make(
    "div",
    { className: "fields" },
    make("label", {}, `The errors of ${first} and ${second}`, make("select", { name: `correlated:${pair}` }, ...ways)),
    make("label", {}, "Their correlation, from -1 to 1", make("input", { name: `correlation:${pair}`, type: "number", step: "any", min: -1, max: 1, required: true })),
    make("label", {}, "The column of correlations", column),
  );
  group.dataset.pair = pair;
  return group;
}

// Replaces only what has changed, so that the focus stays where it is.
export function refreshCorrelations(columns, readings) {
  const outcome = given("precision") === "outcome_se" && given("outcome");
  const names = [...new Set([...readings, outcome].filter(Boolean))];
  const pairs = names.flatMap((first, index) => names.slice(index + 1).map((second) => JSON.stringify([first, second])));
  for (const group of groups()) if (!pairs.includes(group.dataset.pair)) group.remove();
  for (const [index, pair] of pairs.entries()) {
    if (!field(`correlated:${pair}`)) element("correlations").insertBefore(groupFor(pair, columns), groups()[index] ?? null);
    show(field(`correlation:${pair}`).parentElement, given(`correlated:${pair}`) === "number");
    show(field(`correlationColumn:${pair}`).parentElement, given(`correlated:${pair}`) === "column");
  }
  element("correlated").hidden = !pairs.length;
}

export function readCorrelations() {
  const pairs = groups().map((group) => group.dataset.pair).filter((pair) => given(`correlated:${pair}`));
  const triples = pairs.map((pair) => [...JSON.parse(pair), givenNumber(`correlation:${pair}`) ?? given(`correlationColumn:${pair}`)]);
  return triples.length ? triples : undefined;
}
