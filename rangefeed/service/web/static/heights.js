// The map's height layer, built up from every frame that has come since the source was chosen.
//
// Heights go into one square grid, north up, where a later one replaces an earlier. When the flight
// leaves the grid, its cells double in size. Beyond the reach of the largest cells, a new grid
// starts.

import { HEIGHT, limitsOf, paint } from "./colours.js";
import { setMarkings } from "./marking.js";
import { localPlane, placeAt, pointsOf } from "./points.js";

const SIDE = 768;
const MAX_CELL_M = 256;
const INTERVAL_MS = 250;
const picture = Object.assign(document.createElement("canvas"), { width: SIDE, height: SIDE });
let grid = null;
let addedAt = -Infinity;

/** Returns an empty grid, centred on a frame's extent and three times as wide. */
function newGrid(camera, east, north) {
  const span = Math.max(east.high - east.low, north.high - north.low, 1);
  const origin = placeAt([camera.longitude, camera.latitude], (east.low + east.high) / 2, (north.low + north.high) / 2);
  return { origin, cell: (3 * span) / SIDE, heights: new Float32Array(SIDE * SIDE).fill(NaN), markings: new Set() };
}

/** Doubles the size of a cell, which shrinks what the grid holds into its middle. */
function coarsen() {
  const heights = new Float32Array(SIDE * SIDE).fill(NaN);
  const halved = (index) => SIDE / 4 + (index >> 1);
  grid.heights.forEach((height, at) => {
    if (!Number.isNaN(height)) heights[halved(Math.floor(at / SIDE)) * SIDE + halved(at % SIDE)] = height;
  });
  Object.assign(grid, { heights, cell: 2 * grid.cell });
}

/**
 * Adds a frame to the grid, at most four a second. A frame with a quality warning is left out,
 * since nothing on the map could show the warning.
 */
export function addHeights(frame) {
  if (!frame.camera || frame.warnings.length || performance.now() - addedAt < INTERVAL_MS) return;
  const { east, north, height } = pointsOf(frame);
  const spans = [limitsOf(east), limitsOf(north)];
  if (!spans[0]) return;
  addedAt = performance.now();
  const offset = () => localPlane(grid.origin)([frame.camera.longitude, frame.camera.latitude]);
  const extent = () => Math.max(...offset().flatMap((by, axis) => [-by - spans[axis].low, by + spans[axis].high]));
  if (!grid || extent() > (MAX_CELL_M * SIDE) / 2) grid = newGrid(frame.camera, ...spans);
  while (extent() > (grid.cell * SIDE) / 2) coarsen();
  const [[x, y], { cell, heights }] = [offset(), grid];
  for (let at = 0; at < height.length; at++) {
    const row = Math.floor(SIDE / 2 - (y + north[at]) / cell);
    const column = Math.floor(SIDE / 2 + (x + east[at]) / cell);
    if (row >= 0 && row < SIDE && column >= 0 && column < SIDE) heights[row * SIDE + column] = height[at];
  }
  grid.drawn = null;
  setMarkings("heights", grid.markings.add(frame.marking));
}

function draw() {
  let [top, left, bottom, right] = [SIDE, SIDE, 0, 0];
  for (let at = 0; at < grid.heights.length; at++) {
    if (Number.isNaN(grid.heights[at])) continue;
    top = Math.min(top, Math.floor(at / SIDE));
    bottom = Math.floor(at / SIDE) + 1;
    left = Math.min(left, at % SIDE);
    right = Math.max(right, (at % SIDE) + 1);
  }
  const limits = (grid.limits = limitsOf(grid.heights, grid.limits));
  picture.getContext("2d").putImageData(paint(grid.heights, SIDE, HEIGHT, limits), 0, 0);
  const corner = (row, column) => placeAt(grid.origin, (column - SIDE / 2) * grid.cell, (SIDE / 2 - row) * grid.cell);
  const window = [left, top, right - left, bottom - top];
  return limits && { picture, limits, window, corners: [corner(top, left), corner(bottom, right)] };
}

/**
 * Returns the heights as a `picture` with its colour `limits`, the `window` of it that holds any,
 * and that window's north-west and south-east `corners`. Returns null if there are none.
 */
export const heightMap = () => grid && (grid.drawn ??= draw());

export function clearHeights() {
  [grid, addedAt] = [null, -Infinity];
  setMarkings("heights", []);
}
