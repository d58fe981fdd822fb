// Earlier jobs and data sets, to reopen or delete.

import { call, get } from "./api.js";
import { element, make } from "./dom.js";

const KINDS = { fit: "Fit", sensitivity: "Sensitivity analysis", simulation: "Simulation", attenuation: "Attenuation analysis" };
const PAGE = 10;
const LISTS = {
  jobs: {
    link: "job",
    name: ({ kind, title }) => (title ? `${KINDS[kind]} of ${title}` : KINDS[kind]),
    detail: ({ status }) => status,
    limit: PAGE,
  },
  datasets: { link: "data", name: ({ name }) => name ?? "Unnamed data", detail: ({ rows }) => `${rows} rows`, limit: PAGE },
};
let turns = 0;

const size = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${Math.round(bytes / 1e6).toLocaleString()} MB`);

function showError(problem) {
  element("stored-error").textContent = problem.message;
}

function line(what, item) {
  const { link, name, detail } = LISTS[what];
  const when = new Date(item.created_at).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const button = make("button", { type: "button", ariaLabel: `Delete ${name(item)}` }, "Delete");
  button.addEventListener("blur", () => (button.textContent = "Delete"));
  // The first press only asks.
  button.addEventListener("click", async () => {
    if (button.textContent === "Delete") return button.replaceChildren("Delete for good?");
    try {
      await call(`v1/${what}/${item.id}`, { method: "DELETE" });
      document.dispatchEvent(new CustomEvent("deleted", { detail: item.id }));
      await listStored();
      element("stored-heading").focus();
    } catch (problem) {
      showError(problem);
    }
  });
  const label = make("span", {}, make("a", { href: `#${link}=${item.id}` }, name(item)), make("small", {}, `${detail(item)}, ${size(item.stored_bytes)}, ${when}`));
  return make("li", {}, label, button);
}

async function newest(what) {
  const items = [];
  for (let query = `?limit=${PAGE}`; ; ) {
    const page = await get(`v1/${what}${query}`);
    items.push(...page[what]);
    if (!page.next || items.length >= LISTS[what].limit) return { what, items, more: Boolean(page.next) };
    query = page.next.slice(page.next.indexOf("?"));
  }
}

export async function listStored() {
  const turn = ++turns;
  try {
    const lists = await Promise.all(Object.keys(LISTS).map(newest));
    if (turn !== turns) return;
    for (const { what, items, more } of lists) {
      element(what).replaceChildren(...items.map((item) => line(what, item)));
      element(`more-${what}`).hidden = !more;
    }
    const { stored_bytes, quota_bytes } = await get("v1/usage");
    element("usage").textContent = `You hold ${size(stored_bytes)}${quota_bytes ? ` of your ${size(quota_bytes)}` : ""}.`;
    element("stored-error").textContent = "";
    element("stored").hidden = lists.every(({ items }) => !items.length);
  } catch (problem) {
    showError(problem);
  }
}

for (const [what, list] of Object.entries(LISTS)) {
  element(`more-${what}`).addEventListener("click", () => {
    list.limit += 3 * PAGE;
    listStored();
  });
}
