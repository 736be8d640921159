// A frame's pixels in space, for colours and the cloud. A mark's place comes from the daemon.

import { floats } from "./wire.js";

const RADIANS = Math.PI / 180;
const EARTH_RADIUS_M = 6371000;
const SEMI_MAJOR_AXIS_M = 6378137; // of WGS84
const ECCENTRICITY_SQUARED = 0.00669438;

function metresPerDegree(latitude) {
  const shrink = 1 - ECCENTRICITY_SQUARED * Math.sin(latitude * RADIANS) ** 2;
  const normal = (SEMI_MAJOR_AXIS_M * RADIANS) / Math.sqrt(shrink);
  return [normal * Math.cos(latitude * RADIANS), (normal * (1 - ECCENTRICITY_SQUARED)) / shrink];
}

/** From [longitude, latitude] to metres east and north of `origin`, on WGS84. */
export function localPlane(origin) {
  const [across, up] = metresPerDegree(origin[1]);
  return ([longitude, latitude]) => [
    (((longitude - origin[0] + 540) % 360) - 180) * across,
    (latitude - origin[1]) * up,
  ];
}

export function placeAt(origin, east, north) {
  const [across, up] = metresPerDegree(origin[1]);
  return [origin[0] + east / across, origin[1] + north / up];
}

/** Metres east and north of the camera, and above sea level; null without a pose. */
export function pointsOf(frame) {
  return frame.camera ? (frame.points ??= backProject(frame)) : null;
}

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
      const scale = kind === "depth" ? ranges[at] : ranges[at] / Math.sqrt(x * x + y * y + z * z);
      east[at] = x * scale;
      north[at] = y * scale;
      height[at] = camera.height_msl + z * scale + ((x * x + y * y) * scale * scale) / (2 * EARTH_RADIUS_M);
    }
  }
  return { east, north, height };
}
