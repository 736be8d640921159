// The security banner. A picture outlives a change of marking, so each thing shown has a say.

import { byId, setText } from "./dom.js";

const LEVELS = ["UNCLASSIFIED", "RESTRICTED", "CONFIDENTIAL", "SECRET", "TOP SECRET"];
const markings = new Map();
const levelOf = (marking) => marking.split("//")[0];
const rank = (marking) => LEVELS.indexOf(levelOf(marking));

export const highestFirst = (all) => [...new Set(all)].filter(Boolean).sort((a, b) => rank(b) - rank(a));

function show() {
  const distinct = highestFirst(markings.values());
  setText(byId("marking"), distinct.join(" | ") || "No security marking received");
  byId("marking").dataset.level = levelOf(distinct[0] ?? "");
}

export function setMarking(owner, marking) {
  markings.set(owner, marking);
  show();
}

/** For what gathers frames, and so keeps every marking that it has met. */
export function setMarkings(owner, all) {
  for (const key of markings.keys()) if (key.startsWith(`${owner} `)) markings.delete(key);
  for (const marking of all) markings.set(`${owner} ${marking}`, marking);
  show();
}
