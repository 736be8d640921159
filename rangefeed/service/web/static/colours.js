// Colour scales, and the span of values that one covers.

const LIMIT_SAMPLES = 4096;

/** 256 RGBA pixels through evenly spaced colours. */
function palette(stops) {
  const channel = (stop, index) => parseInt(stops[stop].slice(2 * index, 2 * index + 2), 16);
  const bytes = new Uint8ClampedArray(256 * 4).fill(255);
  for (let level = 0; level < 256; level++) {
    const at = (level / 255) * (stops.length - 1);
    const below = Math.min(Math.floor(at), stops.length - 2);
    for (let index = 0; index < 3; index++) {
      const [from, to] = [channel(below, index), channel(below + 1, index)];
      bytes[4 * level + index] = from + (to - from) * (at - below);
    }
  }
  return new Uint32Array(bytes.buffer);
}

// Viridis with near as yellow, as in the preview product; part of magma; and low as blue.
export const RANGE = palette("fde725 addc30 5ec962 28ae80 21918c 2c728e 3b528b 472d7b 440154".split(" "));
export const HEIGHT = palette("27408b 2f7fb8 3fb0a0 8fcf6b e8dd6a f0a24a e2603f f7dcd2".split(" "));
export const SIGMA = palette("2c115f 721f81 b73779 f1605d feb078 fcfdbf".split(" "));

/** Leaves out stray returns, and stays as it was while it roughly fits, so colours hold still. */
export function limitsOf(values, previous) {
  const stride = Math.ceil(values.length / LIMIT_SAMPLES) | 1;
  const sample = [];
  for (let at = 0; at < values.length; at += stride) sample.push(values[at]);
  let finite = Float32Array.from(sample).filter(Number.isFinite);
  if (!finite.length) finite = values.filter(Number.isFinite);
  if (!finite.length) return null;
  finite.sort();
  const outliers = Math.floor(finite.length / 200);
  const [low, high] = [finite[outliers], finite[finite.length - 1 - outliers]];
  const slack = (high - low) / 12;
  const fits = previous && Math.abs(previous.low - low) + Math.abs(previous.high - high) <= slack;
  return fits ? previous : { low, high };
}

export const levelOf = (value, { low, high }) =>
  Math.max(0, Math.min(255, Math.round((255 * (value - low)) / (high - low || 1))));

/** No value is transparent. */
export function paint(values, width, colours, limits) {
  const image = new ImageData(width, values.length / width);
  if (!limits) return image;
  const pixels = new Uint32Array(image.data.buffer);
  for (let at = 0; at < values.length; at++) {
    if (!Number.isNaN(values[at])) pixels[at] = colours[levelOf(values[at], limits)];
  }
  return image;
}
