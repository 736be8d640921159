// The text about the chosen source: its name and identity, its platform's figures, the choice of
// range stream, and its recent warnings and faults.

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

/** Lists the faults. Rows are updated in place, so that selected text stays selected. */
function showFaults(faults) {
  const list = byId("faults").querySelector("ul");
  while (list.children.length > faults.length) list.lastChild.remove();
  // Newest first. All fresh faults count as equally new, or they would swap places every second.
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

/** Fills the list of range streams, which is hidden unless there are several. */
function showStreams(streams, stream) {
  const choice = byId("stream");
  if (streams.join("\n") !== [...choice.options].map(({ value }) => value).join("\n")) {
    choice.replaceChildren(...streams.map((name) => new Option(name, name)));
  }
  choice.hidden = streams.length < 2;
  if (document.activeElement !== choice) choice.value = stream;
}

/** Shows the `chosen` field of a status, which is null if the daemon has no such source. */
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
