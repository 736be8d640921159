// The list of sources, with each one's state, a filter for long lists, and links that choose one.

import { byId, element, setText } from "./dom.js";
import { duration, joined } from "./format.js";
import { ratesOf } from "./rates.js";

const FILTER_FROM = 9;
const list = byId("sources");
const filter = byId("filter");
let links = new Map();

function applyFilter() {
  const wanted = filter.value.toLowerCase();
  for (const [name, link] of links) link.parentNode.hidden = !name.toLowerCase().includes(wanted);
}
filter.oninput = applyFilter;

// The list is one stop for Tab, however long it is; the arrows move within it.
list.onkeydown = (event) => {
  const visible = [...links.values()].filter((link) => !link.parentNode.hidden);
  const at = visible.indexOf(event.target);
  const next = { ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: visible.length - 1 }[event.key];
  if (next === undefined) return;
  event.preventDefault();
  visible[next]?.focus();
};
list.addEventListener("focusin", ({ target }) => setTabStop(target));
filter.addEventListener("input", () => setTabStop(list.querySelector("li:not([hidden]) a")));

function setTabStop(stop) {
  for (const link of links.values()) link.tabIndex = link === stop ? 0 : -1;
}

function rebuild(names, chosen) {
  links = new Map();
  for (const name of names) {
    const link = element("a", "", element("span", "name", name), element("span", "badge", "faults"), element("span", "quiet"));
    link.href = `#${new URLSearchParams({ source: name })}`;
    links.set(name, link);
  }
  list.replaceChildren(...[...links.values()].map((link) => element("li", "", link)));
  filter.hidden = names.length < FILTER_FROM;
  applyFilter();
  setTabStop(links.get(chosen));
}

/** Returns a source's state in a few words, or its frame rate if all is well. */
function briefState({ link, state, silent_s: silentS, frame_age_s: frameAgeS }, rates) {
  if (link.down) return "link down";
  if (state === "offline") return "never heard";
  if (state === "stale") return `silent ${duration(silentS)}`;
  if (state === "behind") return `${duration(silentS)} behind`;
  if (frameAgeS === null) return "no range";
  if (rates?.frames === undefined) return "receiving";
  return `${rates.frames.toFixed(1)} frames/s`;
}

export function showSources(sources, chosen) {
  const names = sources.map(({ name }) => name);
  if (names.join("/") !== [...links.keys()].join("/")) rebuild(names, chosen);
  for (const source of sources) {
    const [link, rates] = [links.get(source.name), ratesOf(source.name).at(-1)];
    link.dataset.state = source.state === "receiving" && rates?.faults ? "faulty" : source.state;
    if (source.link.down) link.dataset.state = "stale";
    link.title = joined(source.name, source.link.down);
    link.ariaCurrent = String(source.name === chosen);
    setText(link.lastChild, briefState(source, rates));
  }
  const receiving = sources.filter(({ state }) => state === "receiving" || state === "behind").length;
  setText(byId("summary"), `${receiving} of ${sources.length} receiving`);
}
