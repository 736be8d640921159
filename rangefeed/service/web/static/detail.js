// The chosen source in words: who it is, where it flies, and what went wrong.

import { byId, element, setText } from "./dom.js";
import { duration, joined } from "./format.js";

const FRESH_S = 10;

function showFacts(platform, pointRange) {
  const facts = [
    ["Height MSL", platform?.height_msl, 0, " m"],
    ["Heading", platform?.heading, 0, "°"],
    ["Field of view", platform?.horizontal_fov, 1, "°"],
    ["Point range", pointRange, 2, " m"],
  ];
  const rows = facts
    .filter(([, value]) => Number.isFinite(value))
    .map(([name, value, digits, unit]) =>
      element("div", "", element("dt", "", name), element("dd", "", value.toFixed(digits) + unit)),
    );
  byId("facts").replaceChildren(...rows);
}

function showFaults(faults) {
  const list = byId("faults").querySelector("ul");
  while (list.children.length > faults.length) list.lastChild.remove();
  // Newest first, but those that keep coming would swap places every second.
  const age = (fault) => Math.max(fault.age_s, FRESH_S);
  faults.sort((a, b) => age(a) - age(b) || a.reason.localeCompare(b.reason));
  faults.forEach(({ reason, advice, detail, count, age_s: ageS }, index) => {
    const cells = () => ["", "quiet", "quiet"].map((style) => element("span", style));
    const row = list.children[index] ?? list.appendChild(element("li", "", ...cells()));
    row.classList.toggle("fresh", ageS < FRESH_S);
    const texts = [advice, `${reason}: ${detail}`, joined(`${count} in all`, `${duration(ageS)} ago`)];
    texts.forEach((text, cell) => setText(row.children[cell], text));
  });
}

function showWarnings(warnings) {
  const list = byId("warnings");
  while (list.children.length > warnings.length) list.lastChild.remove();
  warnings.forEach(({ code, advice, detail }, index) => {
    const cells = () => [element("strong", ""), element("span", "quiet")];
    const row = list.children[index] ?? list.appendChild(element("p", "alert mild", ...cells()));
    setText(row.children[0], `Places are in doubt. ${advice} `);
    setText(row.children[1], `${code}: ${detail}`);
  });
}

function showStreams(streams, stream) {
  const choice = byId("stream");
  if (streams.join("\n") !== [...choice.options].map(({ value }) => value).join("\n")) {
    choice.replaceChildren(...streams.map((name) => new Option(name, name)));
  }
  choice.hidden = streams.length < 2;
  if (document.activeElement !== choice) choice.value = stream;
}

export function showDetail(name, address, chosen) {
  const { tracks = [], streams = [], stream, point_range: pointRange, warnings = [], faults = [] } = chosen ?? {};
  const platform = tracks[0]?.platform;
  document.title = joined(name, "rangefeed");
  setText(byId("name"), name);
  setText(byId("identity"), joined(...Object.values(platform?.identity ?? {}), address));
  showFacts(platform, pointRange);
  showStreams(streams, stream);
  showWarnings(warnings);
  showFaults(faults);
}
