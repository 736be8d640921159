// The colour palettes, the limits of the values that a palette spans, and painting with both.

const LIMIT_SAMPLES = 4096;

/** Returns 256 RGBA pixels that run through the evenly spaced hex colours of `stops`. */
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

// Range is viridis with near as yellow, as in the preview product. Height runs up from blue.
// Sigma is part of magma.
export const RANGE = palette("fde725 addc30 5ec962 28ae80 21918c 2c728e 3b528b 472d7b 440154".split(" "));
export const HEIGHT = palette("27408b 2f7fb8 3fb0a0 8fcf6b e8dd6a f0a24a e2603f f7dcd2".split(" "));
export const SIGMA = palette("2c115f 721f81 b73779 f1605d feb078 fcfdbf".split(" "));

/**
 * Returns { low, high } of the values without the outer 0.5% at each end, or null if none is
 * finite. It returns `previous` while that roughly fits, so that colours do not flicker from frame
 * to frame.
 */
export function limitsOf(values, previous) {
  // An odd stride does not keep to the same columns of an image whose width is even.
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

/** Returns a value's index in a palette, from 0 to 255. */
export const levelOf = (value, { low, high }) =>
  Math.max(0, Math.min(255, Math.round((255 * (value - low)) / (high - low || 1))));

/** Returns an image of the values in colour. A pixel with no value (NaN) is transparent. */
export function paint(values, width, colours, limits) {
  const image = new ImageData(width, values.length / width);
  if (!limits) return image;
  const pixels = new Uint32Array(image.data.buffer);
  for (let at = 0; at < values.length; at++) {
    if (!Number.isNaN(values[at])) pixels[at] = colours[levelOf(values[at], limits)];
  }
  return image;
}
