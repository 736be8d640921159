// Turns a frame's pixels into points in space, and converts between degrees and local metres. This
// is only for display: the place of a mark always comes from the daemon.

import { floats } from "./wire.js";

const RADIANS = Math.PI / 180;
const EARTH_RADIUS_M = 6371000;
const SEMI_MAJOR_AXIS_M = 6378137; // of WGS84
const ECCENTRICITY_SQUARED = 0.00669438;

/** Returns the metres in a degree of longitude and of latitude, from WGS84's radii of curvature. */
function metresPerDegree(latitude) {
  const shrink = 1 - ECCENTRICITY_SQUARED * Math.sin(latitude * RADIANS) ** 2;
  const normal = (SEMI_MAJOR_AXIS_M * RADIANS) / Math.sqrt(shrink);
  return [normal * Math.cos(latitude * RADIANS), (normal * (1 - ECCENTRICITY_SQUARED)) / shrink];
}

/** Returns a function from [longitude, latitude] to metres east and north of `origin`. */
export function localPlane(origin) {
  const [across, up] = metresPerDegree(origin[1]);
  return ([longitude, latitude]) => [
    (((longitude - origin[0] + 540) % 360) - 180) * across,
    (latitude - origin[1]) * up,
  ];
}

/** Returns the [longitude, latitude] that lies some metres east and north of `origin`. */
export function placeAt(origin, east, north) {
  const [across, up] = metresPerDegree(origin[1]);
  return [origin[0] + east / across, origin[1] + north / up];
}

/**
 * Returns each pixel's metres `east` and `north` of the camera and its `height` above sea level, or
 * null if the frame has no pose. The result is kept with the frame.
 */
export function pointsOf(frame) {
  return frame.camera ? (frame.points ??= backProject(frame)) : null;
}

/**
 * Goes along each pixel's ray by its range. The daemon sends a coarse grid of rays, between which a
 * pixel's is interpolated: first down the grid, into `line`, and then across.
 */
function backProject({ shape: [rows, columns], kind, camera, ...blobs }) {
  const [ranges, rays] = [floats(blobs.range), floats(blobs.rays)];
  const side = Math.sqrt(rays.length / 3);
  const [east, north, height] = [0, 1, 2].map(() => new Float32Array(ranges.length));
  const line = new Float32Array(3 * side);
  for (let row = 0, at = 0; row < rows; row++) {
    const down = ((row + 0.5) / rows) * (side - 1);
    const above = Math.floor(down) * line.length;
    for (let i = 0; i < line.length; i++) {
      line[i] = rays[above + i] + (rays[above + line.length + i] - rays[above + i]) * (down % 1);
    }
    for (let column = 0; column < columns; column++, at++) {
      const across = ((column + 0.5) / columns) * (side - 1);
      const i = 3 * Math.floor(across);
      const fraction = across - i / 3;
      const x = line[i] + (line[i + 3] - line[i]) * fraction;
      const y = line[i + 1] + (line[i + 4] - line[i + 1]) * fraction;
      const z = line[i + 2] + (line[i + 5] - line[i + 2]) * fraction;
      // The rays have a depth of one, so a slant range needs their length taken out.
      const scale = kind === "depth" ? ranges[at] : ranges[at] / Math.sqrt(x * x + y * y + z * z);
      east[at] = x * scale;
      north[at] = y * scale;
      // The last term is how far the Earth curves away below the level plane of the camera.
      height[at] = camera.height_msl + z * scale + ((x * x + y * y) * scale * scale) / (2 * EARTH_RADIUS_M);
    }
  }
  return { east, north, height };
}
