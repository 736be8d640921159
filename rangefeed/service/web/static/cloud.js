// The 3D cloud panel: the frame on show as points coloured by height, which can be turned and
// zoomed.
//
// It is an orthographic view, drawn in software with a depth buffer, so it needs no graphics card.

import { HEIGHT, levelOf, limitsOf } from "./colours.js";
import { byId, setText } from "./dom.js";
import { ARROWS } from "./image-panel.js";
import { pointsOf } from "./points.js";
import { Scale } from "./scale.js";

const MAX_POINTS = 120_000;
const MAX_SIDE = 900;
const RADIANS = Math.PI / 180;
const section = byId("cloud");
const canvas = section.querySelector("canvas");
const scale = new Scale(section);
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const INITIAL_VIEW = { turn: 20, tilt: 32, zoom: 1 }; // degrees; turn 0 faces as the sensor does
let view = INITIAL_VIEW;
let frame = null;
let isDrawScheduled = false;

/** Returns the centre and radius of the points without their outliers. `limits` are of height. */
function boundingSphere({ east, north, height }, limits) {
  const spans = [limitsOf(east), limitsOf(north), limits];
  const radius = Math.hypot(...spans.map(({ low, high }) => high - low)) / 2 || 1;
  return { centre: spans.map(({ low, high }) => (low + high) / 2), radius };
}

/** Darkens each pixel that lies just behind a nearer neighbour, which outlines buildings. */
function shade(bytes, depths, width, metresPerPixel) {
  for (let at = 2 * width; at < depths.length - 2 * width; at++) {
    if (depths[at] === Infinity) continue;
    const nearest = Math.min(depths[at - 2], depths[at + 2], depths[at - 2 * width], depths[at + 2 * width]);
    const light = Math.max(0.4, Math.min(1, 1.1 - (depths[at] - nearest) / (30 * metresPerPixel)));
    for (let channel = 0; channel < 3; channel++) bytes[4 * at + channel] *= light;
  }
}

/** Draws the points as squares, the nearest on top. Returns the image and the bearing it faces. */
function render(points, limits, width, height) {
  const { centre, radius } = boundingSphere(points, limits);
  const bearing = Math.atan2(centre[0], centre[1]) + view.turn * RADIANS;
  const [sin, cos] = [Math.sin(bearing), Math.cos(bearing)];
  const [sinTilt, cosTilt] = [Math.sin(view.tilt * RADIANS), Math.cos(view.tilt * RADIANS)];
  const zoom = (view.zoom * Math.min(0.52 * width, 0.85 * height)) / radius;
  const stride = Math.ceil(points.height.length / MAX_POINTS) | 1;
  const size = clamp(Math.ceil(1.7 * radius * zoom * Math.sqrt(stride / points.height.length)), 1, 12);
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const depths = new Float32Array(width * height).fill(Infinity);
  for (let at = 0; at < points.height.length; at += stride) {
    const east = points.east[at] - centre[0];
    const north = points.north[at] - centre[1];
    const up = points.height[at] - centre[2];
    const away = east * sin + north * cos;
    const x = Math.round(width / 2 + (east * cos - north * sin) * zoom);
    const y = Math.round(height / 2 - (away * sinTilt + up * cosTilt) * zoom);
    if (!(x >= 0 && x <= width - size && y >= 0 && y <= height - size)) continue;
    const depth = away * cosTilt - up * sinTilt;
    const colour = HEIGHT[levelOf(points.height[at], limits)];
    for (let row = y; row < y + size; row++) {
      for (let to = row * width + x, end = to + size; to < end; to++) {
        if (depth >= depths[to]) continue;
        depths[to] = depth;
        pixels[to] = colour;
      }
    }
  }
  shade(image.data, depths, width, 1 / zoom);
  return { image, bearing: Math.round((((bearing / RADIANS) % 360) + 360) % 360) % 360 };
}

function draw() {
  isDrawScheduled = false;
  const shrink = Math.min(1, MAX_SIDE / Math.max(canvas.clientWidth, canvas.clientHeight));
  [canvas.width, canvas.height] = [canvas.clientWidth * shrink, canvas.clientHeight * shrink];
  const points = frame && pointsOf(frame);
  const limits = points && limitsOf(points.height, scale.limits);
  const why = frame?.no_place ? `No cloud: ${frame.no_place}.` : "No range to show.";
  setText(section.querySelector(".note"), limits ? "" : why);
  scale.show(HEIGHT, limits);
  if (!limits || !canvas.width || !canvas.height) return setText(section.querySelector(".caption"), "");
  const { image, bearing } = render(points, limits, canvas.width, canvas.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  setText(section.querySelector(".caption"), `Facing ${bearing}° · drag to turn, scroll to zoom`);
}

/** Schedules one `draw` for the next animation frame, however often it is called. */
function redraw() {
  if (!isDrawScheduled) requestAnimationFrame(draw);
  isDrawScheduled = true;
}

/** Tilts the view by `down` and turns it by `across`, both in degrees, and zooms it. */
function move(down, across, zoomFactor = 1) {
  view = { turn: view.turn + across, tilt: clamp(view.tilt + down, 0, 90), zoom: clamp(view.zoom * zoomFactor, 0.5, 8) };
  redraw();
}

let lastPointerEvent = null;
canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  lastPointerEvent = event;
};
canvas.onpointermove = (event) => {
  if (event.pointerId !== lastPointerEvent?.pointerId) return;
  move((event.clientY - lastPointerEvent.clientY) / 2, (event.clientX - lastPointerEvent.clientX) / 2);
  lastPointerEvent = event;
};
canvas.onlostpointercapture = () => (lastPointerEvent = null);
canvas.onwheel = (event) => {
  event.preventDefault();
  move(0, 0, 1.15 ** -Math.sign(event.deltaY));
};
canvas.onkeydown = (event) => {
  const [arrow, zoomFactor] = [ARROWS[event.key], { "+": 1.15, "-": 1 / 1.15 }[event.key]];
  if ((!arrow && !zoomFactor) || event.altKey || event.ctrlKey) return;
  event.preventDefault();
  move(...(arrow ?? [0, 0]).map((step) => 10 * step), zoomFactor);
};
new ResizeObserver(redraw).observe(canvas);

/** Shows a frame, or with null clears the panel and resets the view. */
export function showCloud(latest) {
  frame = latest;
  if (!frame) view = INITIAL_VIEW;
  redraw();
}
