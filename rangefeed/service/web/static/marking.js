// The security banner. A picture or a mark may stay on show after the source's marking has changed,
// so each part of the page registers its own marking, and the banner shows them all.

import { byId, setText } from "./dom.js";

const LEVELS = ["UNCLASSIFIED", "RESTRICTED", "CONFIDENTIAL", "SECRET", "TOP SECRET"];
const markings = new Map();
const levelOf = (marking) => marking.split("//")[0];
const rank = (marking) => LEVELS.indexOf(levelOf(marking));

/** Returns the distinct markings, with the highest classification first. */
export const highestFirst = (all) => [...new Set(all)].filter(Boolean).sort((a, b) => rank(b) - rank(a));

function show() {
  const distinct = highestFirst(markings.values());
  setText(byId("marking"), distinct.join(" | ") || "No security marking received");
  byId("marking").dataset.level = levelOf(distinct[0] ?? "");
}

/** Sets the marking of one part of the page, or with null removes it. */
export function setMarking(owner, marking) {
  markings.set(owner, marking);
  show();
}

/** Sets all the markings of a part that gathers many frames, as the marks and the map do. */
export function setMarkings(owner, all) {
  for (const key of markings.keys()) if (key.startsWith(`${owner} `)) markings.delete(key);
  for (const marking of all) markings.set(`${owner} ${marking}`, marking);
  show();
}
