// The map panel: each sensor's track and footprint, the heights seen, and the marks. It is drawn
// north up on a local plane, with no base map. A place is [longitude, latitude].

import { HEIGHT } from "./colours.js";
import { byId, setText } from "./dom.js";
import { joined, position, roundBelow } from "./format.js";
import { heightMap } from "./heights.js";
import { drawPin } from "./pins.js";
import { localPlane } from "./points.js";
import { Scale } from "./scale.js";

const MARGIN = 26;
const MIN_SPAN_M = 100;
const RADIANS = Math.PI / 180;
const section = byId("map");
const canvas = section.querySelector("canvas");
const context = canvas.getContext("2d");
const colour = (name) => getComputedStyle(section).getPropertyValue(`--${name}`);
const scale = new Scale(section);
let tracks = [];
let marks = [];

/** Returns the pixels a metre at which all places fit, and the mapping of a place to the canvas. */
function fit(places, width, height) {
  const toMetres = localPlane(places[0]);
  const [east, north] = [0, 1].map((axis) => {
    const values = places.map((place) => toMetres(place)[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { middle: (low + high) / 2, span: Math.max(high - low, MIN_SPAN_M) };
  });
  const zoom = Math.min((width - 2 * MARGIN) / east.span, (height - 2 * MARGIN) / north.span);
  function toCanvas(place) {
    const [x, y] = toMetres(place);
    return [width / 2 + (x - east.middle) * zoom, height / 2 - (y - north.middle) * zoom];
  }
  return { zoom, toCanvas };
}

/** Draws a path in the style sheet's colour `name`. `fill` is the opacity of its inside. */
function line(points, name, { fill = 0, dash = [] } = {}) {
  context.beginPath();
  for (const point of points) context.lineTo(...point);
  context.strokeStyle = context.fillStyle = colour(name);
  context.globalAlpha = fill;
  context.fill();
  context.globalAlpha = 1;
  context.setLineDash(dash);
  context.stroke();
}

/** Draws an arrow along the heading, or a diamond if the heading is unknown. */
function drawAircraft([x, y], heading) {
  context.save();
  context.translate(x, y);
  context.rotate((heading ?? 0) * RADIANS);
  const arrow = [[0, -7], [5, 6], [0, 3], [-5, 6], [0, -7]];
  const diamond = [[0, -4], [4, 0], [0, 4], [-4, 0], [0, -4]];
  line(heading === null ? diamond : arrow, "text", { fill: 1 });
  context.restore();
}

function drawScaleAndNorth(zoom, width, height) {
  const metres = roundBelow(width / 4 / zoom);
  const [end, y, x] = [10 + metres * zoom, height - 10, width - 16];
  line([[10, y - 4], [10, y], [end, y], [end, y - 4]], "quiet");
  line([[x, 42], [x, 24], [x - 4, 31], [x, 24], [x + 4, 31]], "quiet");
  context.font = "12px system-ui, sans-serif";
  context.fillText(metres < 1000 ? `${metres} m` : `${metres / 1000} km`, end + 6, y + 1);
  context.textAlign = "center";
  context.fillText("N", x, 18);
}

const placeOf = (known) => (known?.latitude == null ? null : [known.longitude, known.latitude]);

const outlineOf = ({ footprint }) => footprint?.coordinates[0] ?? [];

/** Draws one sensor's line of sight, footprint, track and aircraft. */
function drawTrack({ platform, points }, toCanvas, name) {
  const [aircraft, centre] = [placeOf(platform), placeOf(platform.centre)];
  context.lineWidth = 1;
  if (aircraft && centre) line([aircraft, centre].map(toCanvas), "quiet", { dash: [3, 4] });
  context.lineWidth = 1.5;
  line(outlineOf(platform).map(toCanvas), "good", { fill: 0.08 });
  line([...points, aircraft].filter(Boolean).map(toCanvas), name);
  if (aircraft) drawAircraft(toCanvas(aircraft), platform.heading);
}

function draw() {
  const { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const heights = heightMap();
  const places = tracks
    .flatMap(({ platform, points }) => [placeOf(platform), placeOf(platform.centre), ...outlineOf(platform), ...points])
    .concat(heights?.corners ?? [])
    .filter(Boolean);
  const first = tracks[0]?.platform;
  const caption = joined(
    placeOf(first) && `Aircraft at ${position(first)}`,
    tracks.length > 1 && `${tracks[0].name}, of ${tracks.length} tracks`,
  );
  setText(section.querySelector(".note"), places.length ? "" : "No position has come.");
  setText(section.querySelector(".caption"), caption);
  scale.show(HEIGHT, heights?.limits);
  if (!places.length || Math.min(width, height) <= 2 * MARGIN) return;
  const { zoom, toCanvas } = fit(places, width, height);
  context.scale(devicePixelRatio, devicePixelRatio);
  context.lineJoin = "round";
  if (heights) {
    const [[left, top], [right, bottom]] = heights.corners.map(toCanvas);
    context.drawImage(heights.picture, ...heights.window, left, top, right - left, bottom - top);
  }
  drawScaleAndNorth(zoom, width, height);
  tracks.forEach((track, index) => drawTrack(track, toCanvas, index ? "warn" : "accent"));
  for (const mark of marks) drawPin(context, ...toCanvas(placeOf(mark)), mark.number);
}
new ResizeObserver(draw).observe(canvas);

export function showTracks(latest) {
  tracks = latest;
  draw();
}

export function showMarksOnMap(latest) {
  marks = latest;
  draw();
}
