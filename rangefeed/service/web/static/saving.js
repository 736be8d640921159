// The files that the operator can save: the marks as GeoJSON, and a snapshot of the panels as PNG.
// Both carry the security marking.

import { byId } from "./dom.js";
import { joined } from "./format.js";
import { markLine, measurementText } from "./mark-words.js";
import { highestFirst } from "./marking.js";
import { drawPin } from "./pins.js";

const [PANEL_WIDTH, PANEL_HEIGHT, GAP, LINE] = [768, 768, 16, 22];

function save(blob, suffix) {
  const name = `rangefeed-${new Date().toISOString().replace(/[-:]|\.\d+/g, "")}.${suffix}`;
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

const coordinates = ({ longitude, latitude, height }) => [longitude, latitude, height];
const feature = (type, places, properties) => ({ type: "Feature", geometry: { type, coordinates: places }, properties });
const markingOf = (some) => highestFirst(some.map(({ security }) => security)).join(" | ") || null;

/** Returns a mark as a GeoJSON point. */
function pointOf(mark) {
  const { number, source, security, warnings, mgrs, height_msl, ce90, le90, unknown_errors, drift, range } = mark;
  const about = { mark: number, source, time_us: mark.frame.time_us, security, warnings };
  return feature("Point", coordinates(mark), { ...about, mgrs, height_msl, ce90, le90, unknown_errors, drift, range });
}

/** Returns the measurement between two marks as a GeoJSON line. */
function lineOf(ends) {
  const { shares_pose, unknown_errors, ...figures } = ends[1].from_previous;
  const warnings = [...new Set(ends.flatMap((mark) => mark.warnings))];
  const properties = { from: ends[0].number, to: ends[1].number, security: markingOf(ends), warnings };
  for (const [name, figure] of Object.entries(figures)) {
    properties[name] = figure?.value ?? null;
    properties[`${name}_error90`] = figure?.error90 ?? null;
  }
  return feature("LineString", ends.map(coordinates), { ...properties, shares_pose, unknown_errors });
}

export function saveMarks(marks) {
  const lines = marks.flatMap((mark, at) => (mark.from_previous ? [lineOf([marks[at - 1], mark])] : []));
  const collection = { type: "FeatureCollection", security: markingOf(marks), features: [...marks.map(pointOf), ...lines] };
  save(new Blob([JSON.stringify(collection, null, 1)], { type: "application/geo+json" }), "geojson");
}

/** Breaks text into lines that fit `width`. */
function wrapped(context, text, width) {
  const lines = [""];
  for (const word of text.match(/\S{1,40}\s*/g) ?? []) {
    if (context.measureText(lines.at(-1) + word).width > width) lines.push("");
    lines[lines.length - 1] += word;
  }
  return lines;
}

const zoomOf = ({ canvas }) => Math.min(PANEL_WIDTH / canvas.width, PANEL_HEIGHT / canvas.height);

/** Draws a panel's image, pins and colour scale on the snapshot. */
function drawPanel(context, panel, left, top, height) {
  const { canvas, scale, pins } = panel;
  const zoom = zoomOf(panel);
  context.imageSmoothingEnabled = zoom < 1;
  context.drawImage(canvas, left, top, canvas.width * zoom, canvas.height * zoom);
  for (const { number, row, column } of pins) drawPin(context, left + column * zoom, top + row * zoom, number);
  if (!scale.limits) return;
  context.drawImage(scale.bar, left, top + height + 6, PANEL_WIDTH, 8);
  ["left", "center", "right"].forEach((align, index) => {
    context.textAlign = align;
    context.fillText(scale.labels[index], left + (index * PANEL_WIDTH) / 2, top + height + 32);
  });
}

/** Returns the snapshot's text: the source, the captions, and the marks that are pinned in it. */
function notesOf(panels, marks) {
  const measurement = ({ number, from_previous: measured }) => {
    const { figures, basis } = measurementText(measured);
    return `From ${number - 1} to ${number}: ${joined(...figures.map((pair) => pair.join(" ")), basis)}`;
  };
  const pinned = marks.filter(({ number }) => panels.some(({ pins }) => pins.some((pin) => pin.number === number)));
  return [
    joined(byId("name").textContent, byId("identity").textContent, !byId("stream").hidden && byId("stream").value),
    ...panels.map(({ title, caption }) => `${title}: ${caption}`),
    ...pinned.flatMap((mark) => [`${mark.number}: ${markLine(mark)}`, ...(mark.from_previous ? [measurement(mark)] : [])]),
  ];
}

/** Saves the visible panels side by side, with notes below and the marking at top and bottom. */
export function saveSnapshot(allPanels, marks) {
  const panels = allPanels.filter(({ canvas }) => !canvas.hidden);
  const sheet = document.createElement("canvas");
  const context = sheet.getContext("2d");
  const font = (context.font = "15px system-ui, sans-serif");
  const width = GAP + panels.length * (PANEL_WIDTH + GAP);
  const banner = wrapped(context, byId("marking").textContent, width - 2 * GAP);
  const notes = notesOf(panels, marks).flatMap((text) => wrapped(context, text, width - 2 * GAP));
  const bannerHeight = banner.length * LINE + 8;
  const imageHeight = Math.ceil(Math.max(...panels.map((panel) => panel.canvas.height * zoomOf(panel))));
  const notesTop = bannerHeight + GAP + imageHeight + 44;
  [sheet.width, sheet.height] = [width, notesTop + notes.length * LINE + GAP + bannerHeight];
  const write = (lines, textAlign, x, top, fillStyle) => {
    Object.assign(context, { font, textAlign, fillStyle });
    lines.forEach((line, index) => context.fillText(line, x, top + 16 + index * LINE));
  };
  const [page, marking] = [document.body, byId("marking")].map((node) => getComputedStyle(node));
  context.fillStyle = page.backgroundColor;
  context.fillRect(0, 0, sheet.width, sheet.height);
  for (const top of [0, sheet.height - bannerHeight]) {
    context.fillStyle = marking.backgroundColor;
    context.fillRect(0, top, width, bannerHeight);
    write(banner, "center", width / 2, top + 4, marking.color);
  }
  write(notes, "left", GAP, notesTop, page.color);
  panels.forEach((panel, index) => drawPanel(context, panel, GAP + index * (PANEL_WIDTH + GAP), bannerHeight + GAP, imageHeight));
  sheet.toBlob((blob) => save(blob, "png"));
}
