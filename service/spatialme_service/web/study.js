// What divides a place's rows: periods, groups, and readings of a row's own.

import { element, given, offer, reoffer, show, ticked } from "./dom.js";

export function offerStudy(columns) {
  offer("groups", "group", columns.map(({ name }) => [name, name]));
  element("study").open = false;
}

export function refreshStudy(measured) {
  // Repeated ids make areas too, and so do a panel's repeated locations.
  const mayShare = ["rows", "areaId", "fileId", "time"].some(given) && measured.length > 0;
  reoffer("per-row", "perRow", measured.map((name) => [name, name]));
  for (const label of element("per-row").children) show(label, mayShare);
  element("own-values").hidden = !mayShare;
  // A choice that was restored must not stay out of sight.
  element("study").open ||= ["rows", "time"].some(given) || ticked("group").length > 0;
}

export const readStudy = () => ({ time: given("time"), groups: ticked("group").length ? ticked("group") : undefined });

export const readPer = (column) => (ticked("perRow").includes(column) ? "row" : undefined);
