// The layers by which a frame can be coloured (range, height or uncertainty), and the readout of
// the pixel under the cursor.

import { HEIGHT, RANGE, SIGMA, limitsOf } from "./colours.js";
import { byId } from "./dom.js";
import { joined } from "./format.js";
import { pointsOf } from "./points.js";
import { floats } from "./wire.js";

const LAYERS = {
  range: { title: "Range", colours: RANGE, of: (frame) => floats(frame.range) },
  height: {
    title: "Height MSL",
    colours: HEIGHT,
    of: (frame) => pointsOf(frame)?.height,
    whyMissing: (frame) => `No heights: ${frame.no_place}.`,
  },
  sigma: {
    title: "Uncertainty, 1σ",
    colours: SIGMA,
    of: (frame) => frame.sigma && floats(frame.sigma),
    whyMissing: () => "This source sends no uncertainty.",
  },
};

const chosenLayer = () => LAYERS[byId("colour").querySelector(":checked").value];

/**
 * Returns the chosen layer with its values, and fits `scale` to them. If the frame lacks that
 * layer, it returns the range layer, and `problem` says why.
 */
export function layerOf(frame, scale) {
  const chosen = chosenLayer();
  const layer = chosen.of(frame) ? chosen : LAYERS.range;
  const values = layer.of(frame);
  scale.show(layer.colours, limitsOf(values, scale.colours === layer.colours ? scale.limits : null));
  return { ...layer, values, limits: scale.limits, problem: layer === chosen ? null : chosen.whyMissing(frame) };
}

/** Returns the pixel of the whole frame that `downsample` in wire.py kept for this one. */
export const wholePixel = ({ step, whole_shape: whole }, pixel) =>
  pixel.map((index, axis) => Math.min(Math.floor(index) * step + (step >> 1), whole[axis] - 1));

/** Returns the text for a pixel: its range and sigma, and its position in the whole frame. */
export function pixelReadout(frame, row, column) {
  const at = row * frame.shape[1] + column;
  const [range, sigma] = [floats(frame.range)[at], frame.sigma ? floats(frame.sigma)[at] : NaN];
  const error = Number.isNaN(sigma) ? "" : ` ± ${sigma.toFixed(2)}`;
  const [wholeRow, wholeColumn] = wholePixel(frame, [row, column]);
  const height = chosenLayer() === LAYERS.height ? pointsOf(frame)?.height[at] : NaN;
  const heightText = Number.isFinite(height) ? `${height.toFixed(1)} m MSL · range ` : "";
  return joined(
    Number.isNaN(range) ? "no value" : `${heightText}${range.toFixed(2)}${error} m`,
    `row ${wholeRow}, column ${wholeColumn}`,
  );
}
