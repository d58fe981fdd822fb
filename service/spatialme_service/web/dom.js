// Small helpers for the page. Names from a file only ever reach it as text nodes.

export const element = (id) => document.getElementById(id);
export const form = element("model");
export const field = (name) => form.elements.namedItem(name);

export function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The value of a field that applies and is filled, and otherwise undefined, which JSON leaves out.
export const given = (name) => (field(name) && !field(name).disabled && field(name).value) || undefined;
export const givenNumber = (name) => given(name) && Number(given(name));

export const ticked = (name) => [...form.querySelectorAll(`[name=${name}]:checked:enabled`)].map((box) => box.value);

// `choices` are pairs of a value and what its label holds. Ticks stay where they were.
export function offer(container, name, choices) {
  const before = ticked(name);
  const box = ([value, ...label]) =>
    make("label", {}, make("input", { type: "checkbox", name, value, checked: before.includes(value) }), " ", ...label);
  element(container).replaceChildren(...choices.map(box));
}

// Replaces the choices only if they have changed, so that the focus stays where it is.
export function reoffer(container, name, choices) {
  const offered = [...element(container).querySelectorAll("input")].map((box) => box.value);
  if (JSON.stringify(offered) !== JSON.stringify(choices.map(([value]) => value))) offer(container, name, choices);
}

export function show(label, visible) {
  label.hidden = label.control.disabled = !visible;
}

// Text columns are offered for numbers too, so that the server can say which cell is not a number.
export function offerColumns(select, columns) {
  const previous = select.value;
  const fitting = columns.filter(({ type }) => select.dataset.columns === "any" || type === "number");
  select.replaceChildren(
    new Option(select.dataset.empty ?? "choose…", ""),
    ...fitting.map(({ name }) => new Option(name, name)),
    ...columns.filter((column) => !fitting.includes(column)).map(({ name }) => new Option(`${name} (text)`, name)),
  );
  select.value = columns.some(({ name }) => name === previous) ? previous : "";
}
