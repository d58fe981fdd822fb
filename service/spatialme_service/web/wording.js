// Warnings and errors in the page's own terms: its controls in place of request fields.

import { familyLabel } from "./families.js";

// Without the list, the request's own names are still of use. Nothing waits for it, so that the page starts at once.
let controls = {};
fetch("static/controls.json").then(async (response) => (controls = await response.json())).catch(() => {});

function named({ name, value, is_field: isField }) {
  if (isField && name === "family" && controls.family && familyLabel(value)) return `${controls.family} = “${familyLabel(value)}”`;
  const key = value === null ? name : `${name}: ${value}`;
  return isField && Object.hasOwn(controls, key) ? controls[key] : `\`${key}\``;
}

// A string among the words may hold a user's own names, and so stays as it is.
export const asText = (words) => words.map((piece) => (typeof piece === "string" ? piece : named(piece))).join("");

export function noticeText({ message, statement, remedies }) {
  return statement.length ? [statement, ...remedies.map(({ words }) => words)].map(asText).join(" ") : message;
}
