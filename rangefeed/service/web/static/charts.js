// The Link section: four small charts of the last minute's rates, and the link's packet counts.
// Each chart runs from zero to the figure at its top right.

import { byId, element, fromTemplate, setText } from "./dom.js";
import { roundBelow } from "./format.js";
import { WINDOW_S } from "./rates.js";

const HEIGHT = 30; // of the template's viewBox

const charts = [
  { key: "frames", title: "Frame rate", unit: "/s", digits: 1 },
  { key: "megabits", title: "Bit rate", unit: "Mbit/s", digits: 2 },
  { key: "losses", title: "Loss", unit: "events/s", digits: 1 },
  { key: "latencyMs", title: "To broker", unit: "ms", digits: 1 },
].map((chart) => {
  const node = fromTemplate("chart").firstElementChild;
  node.id = `chart-${chart.key}`;
  setText(node.querySelector("span"), chart.title);
  byId("link").before(node);
  return { ...chart, node };
});

/** Draws the charts from the rates of one source. A missing value breaks the line. */
export function showCharts(history) {
  const latest = history.at(-1);
  for (const { key, unit, digits, node } of charts) {
    const top = roundBelow(Math.max(1, ...history.map((rates) => 2.5 * (rates[key] ?? 0))));
    const steps = history.map((rates, index) => {
      if (rates[key] === undefined) return "";
      const move = history[index - 1]?.[key] === undefined ? "M" : "L";
      return `${move}${WINDOW_S + rates.at - latest.at} ${HEIGHT * (1 - rates[key] / top)}h0`;
    });
    node.querySelector("path").setAttribute("d", steps.join(""));
    setText(node.querySelector("small"), String(top));
    const value = latest?.[key];
    setText(node.querySelector("b"), value === undefined ? "–" : `${value.toFixed(digits)} ${unit}`);
  }
}

/** Lists the link's counts, leaving out those that this kind of link cannot know. */
export function showLink(source) {
  const { lost, repaired, lost_for_good: lostForGood, round_trip_s: roundTripS } = source?.link ?? {};
  const rows = [
    ["Packets lost on the link", lost],
    ["Repaired", repaired],
    ["Lost for good", lostForGood],
    ["Round trip", roundTripS == null ? null : `${(1000 * roundTripS).toFixed(1)} ms`],
    ["Dropped on this machine", source?.kernel_drops || null],
  ].filter(([, value]) => value != null);
  byId("link").replaceChildren(...rows.flatMap(([name, value]) => [element("dt", "", name), element("dd", "", String(value))]));
}
