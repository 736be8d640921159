// The text of a mark, and of the measurement from the mark before it. The list of marks, the
// clipboard and the snapshot all use it.

import { joined, spacedGrid, utc } from "./format.js";

const metres = (value) => `${value.toFixed(2)} m`;
const missingSigmas = (unknown) => `no sigma for ${unknown.join(", ").replaceAll("_", " ")}`;

/** Returns CE90 and LE90 as text. They are lower bounds while a source of error has no sigma. */
function errors({ ce90, le90, unknown_errors: unknown }) {
  if (ce90 === null) return "CE90 and LE90 unknown";
  const bound = unknown.length ? "≥ " : "";
  return joined(`CE90 ${bound}${ce90.toFixed(1)} m`, `LE90 ${bound}${le90.toFixed(1)} m`, bound && missingSigmas(unknown));
}

/** Returns the lines that describe a mark. */
export const markText = (mark) => ({
  degrees: `${mark.latitude.toFixed(7)}, ${mark.longitude.toFixed(7)}`,
  grid: spacedGrid(mark.mgrs),
  heights: joined(`${metres(mark.height_msl)} MSL`, `${metres(mark.height)} ellipsoid`),
  errors: joined(errors(mark), mark.drift >= 0.05 && `drift ${mark.drift.toFixed(1)} m`),
  warnings: mark.warnings.length ? `In doubt: ${mark.warnings.join(", ")}` : "",
});

/** Returns a mark as one line, with its source, its time and its security marking. */
export const markLine = (mark) =>
  joined(...Object.values(markText(mark)), `${mark.source} ${utc(mark.frame.time_us)}`, mark.security);

/** Returns a mark's `from_previous` as named figures, and the basis of their errors. */
export function measurementText(measured) {
  const withError = ({ value, error90: error }, digits, unit) =>
    `${value.toFixed(digits)}${error === null ? "" : ` ± ${error.toFixed(digits)}`}${unit}`;
  const rise = measured.height_difference;
  const basis = measured.shares_pose ? "one frame, so the pose's error is shared" : "two frames, so their errors add";
  return {
    figures: [
      ["Height difference", (rise.value > 0 ? "+" : "") + withError(rise, 2, " m")],
      ["Distance", withError(measured.distance, 2, " m")],
      ["Level distance", withError(measured.level_distance, 2, " m")],
      ["Bearing, true", measured.bearing ? withError(measured.bearing, 1, "°") : "none"],
    ],
    basis:
      rise.error90 === null
        ? "Errors unknown"
        : joined(`90% errors; ${basis}`, measured.unknown_errors.length && "lower bounds"),
  };
}
