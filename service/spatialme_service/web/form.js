// The model form: filled from a data set's columns, and read back as a request.
// Names from the file only ever reach the page as text nodes.

export const form = document.getElementById("model");
const field = (name) => form.elements[name];

function offer(containerId, names, ticked) {
  const boxes = names.map((name) => {
    const label = document.createElement("label");
    const box = Object.assign(document.createElement("input"), { type: "checkbox", value: name, checked: ticked.includes(name) });
    label.append(box, " ", name);
    return label;
  });
  document.getElementById(containerId).replaceChildren(...boxes);
}

const ticked = (containerId) => [...document.querySelectorAll(`#${containerId} :checked`)].map((box) => box.value);

function labelled(text, control) {
  const label = document.createElement("label");
  label.append(text, control);
  return label;
}

// Each ticked covariate is used as it comes, or as categories with a reference level.
function offerTerms() {
  const names = ticked("covariates");
  const container = document.getElementById("levels");
  const existing = (name) => [...container.children].filter((label) => label.dataset.column === name);
  const made = (name) => {
    const use = document.createElement("select");
    use.append(new Option("As it is in the file", ""), new Option("As categories", "categories"));
    const reference = Object.assign(document.createElement("input"), { placeholder: "the first" });
    const labels = [labelled(`Use ${name}`, use), labelled(`Reference level of ${name}`, reference)];
    for (const label of labels) label.dataset.column = name;
    labels[1].hidden = true;
    use.addEventListener("change", () => (labels[1].hidden = !use.value));
    return labels;
  };
  container.replaceChildren(...names.flatMap((name) => (existing(name).length ? existing(name) : made(name))));
  offer("interactions", names, ticked("interactions"));
  document.getElementById("modifiers").hidden = !names.length;
}

function chosenCategories() {
  const references = document.querySelectorAll("#levels label:not([hidden]) input");
  return Object.fromEntries([...references].map((input) => [input.parentElement.dataset.column, input.value || null]));
}

function chosenMethods(range) {
  const confounded = { name: "joint_ml", label: "joint_ml_confounded", confounding: true };
  const allow = field("confounding").checked;
  const names = ticked("methods").length || !(allow && range) ? ticked("methods") : ["joint_ml"];
  return allow && names.includes("joint_ml") ? [...names, confounded] : names;
}

function showRelevantFields() {
  for (const label of form.querySelectorAll("[data-when]")) {
    const [name, values] = label.dataset.when.split("=");
    // A field comes after the one that it depends on, so that one is already settled.
    label.hidden = label.control.disabled = field(name).disabled || !values.split(",").includes(field(name).value);
  }
}

function guessPlaces(dataset) {
  const named = (pattern) => dataset.columns.find((column) => pattern.test(column.name))?.name;
  const [lon, lat, x, y] = [/^(lon|long|lng|longitude)$/i, /^(lat|latitude)$/i, /^(x|easting)$/i, /^(y|northing)$/i].map(named);
  const listed = { areaId: named(/^id$/i), neighbours: named(/^neighbou?rs$/i) };
  if (dataset.geometry) return { ...listed, places: "geometry" };
  if (lon && lat) return { ...listed, places: "degrees", east: lon, north: lat };
  return { ...listed, places: !x && listed.neighbours ? "listed" : "planar", east: x, north: y };
}

export function fill(dataset, choices = {}) {
  const names = (kind) => dataset.columns.filter((column) => kind === "any" || column.type === kind).map((column) => column.name);
  // Text columns are offered too, so that the server can say which cell is not a number.
  for (const select of form.querySelectorAll("[data-columns]")) {
    const previous = select.value;
    const others = select.dataset.columns === "any" ? [] : names("text");
    select.replaceChildren(
      new Option("choose…", ""),
      ...names(select.dataset.columns).map((name) => new Option(name, name)),
      ...others.map((name) => new Option(`${name} (text)`, name)),
    );
    select.value = names("any").includes(previous) ? previous : "";
  }
  for (const option of form.querySelectorAll("[data-geographic]")) option.disabled = !dataset.geometry;
  const { covariates = ticked("covariates"), ...values } = { ...guessPlaces(dataset), ...choices };
  for (const [name, value] of Object.entries(values)) if (value !== undefined) field(name).value = value;
  offer("covariates", names("any"), covariates);
  offerTerms();
  showRelevantFields();
  form.hidden = false;
}

export function read() {
  const value = (name) => field(name).value;
  const shown = (...names) => Object.fromEntries(names.filter((name) => !field(name).disabled).map((name) => [name, value(name)]));
  const error = {
    variance: { variance: Number(value("variance")) },
    se: { se: value("errorColumn") },
    moe: { moe: value("errorColumn"), moe_level: Number(value("moeLevel")) },
    repeats: { repeats: [value("errorColumn")] },
  }[value("error")];
  const places = {
    planar: { location: { x: value("east"), y: value("north") } },
    degrees: { location: { lon: value("east"), lat: value("north") } },
    listed: { neighbours: { id: value("areaId"), column: value("neighbours") } },
    queen: { neighbours: { contiguity: "queen" } },
    rook: { neighbours: { contiguity: "rook" } },
  }[value("places")];
  const counts = { poisson: { expected: value("exposure") }, binomial: { trials: value("exposure") } }[value("family")];
  const suppressed = { low: Number(value("low")), high: Number(value("high")), blank: value("withheld") === "blank" };
  const methods = chosenMethods(value("error") === "range");
  const request = {
    outcome: value("outcome"),
    family: value("family") === "binary" ? "binomial" : value("family"),
    ...counts,
    ...shown("weights", "outcome_se", "area", "incomplete"),
    error_prone: [{ column: value("noisy"), kind: value("kind"), ...error }],
    covariates: ticked("covariates"),
    categories: chosenCategories(),
    interactions: ticked("interactions").map((name) => [value("noisy"), name]),
    ...(!field("high").disabled && { suppressed }),
    ...places,
    ...(methods.length && { methods }),
    // Drawn here, so that the curl command gives the same result.
    seed: value("seed") === "" ? Math.floor(Math.random() * 2 ** 31) : Number(value("seed")),
  };
  return { path: value("error") === "range" ? "v1/sensitivity-analyses" : "v1/fits", request };
}

export function offerMethods(methods) {
  offer("methods", methods.map(({ name }) => name), ticked("methods"));
  methods.forEach(({ description }, index) => (document.getElementById("methods").children[index].title = description));
}

form.addEventListener("change", showRelevantFields);
document.getElementById("covariates").addEventListener("change", offerTerms);
